"""Stable-Baselines3's PPO, with the true gap of what it learns.

pip install stable-baselines3
python ppo.py                                            trains it on the shelf
adprun env=shelf.Shelf algo=ppo.Ppo max_samples=200000   the same as an algorithm, for sweeps
"""

import gymnasium
import numpy as np
import stable_baselines3

import adprun

COPIES = 8  # of the model, which PPO steps together
ROLLOUT = 256  # steps of each copy between two updates


def new_agent(env, seed):
    def scaled():  # PPO learns best from rewards of about 1
        game = adprun.to_gym(env)
        return gymnasium.wrappers.TransformReward(game, lambda reward: np.float32(reward / 10))

    games = stable_baselines3.common.vec_env.DummyVecEnv([scaled] * COPIES)
    settings = {"n_steps": ROLLOUT, "batch_size": 256, "gamma": 0.95, "learning_rate": 1e-3}
    return stable_baselines3.PPO("MlpPolicy", games, seed=seed, device="cpu", **settings)


class Ppo(adprun.Algorithm):
    def solve(self, model, seed, monitor):
        agent = new_agent(model, seed)
        while not monitor.is_spent:
            agent.learn(COPIES * ROLLOUT, reset_num_timesteps=False)
            monitor.tick(policy=agent)
        return adprun.Solution(policy=agent, stop="budget")


if __name__ == "__main__":
    from shelf import Shelf

    agent = new_agent(Shelf(), seed=0).learn(200_000)
    print(adprun.evaluate(Shelf(), agent))
