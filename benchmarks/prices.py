"""Options on real prices, beside QuantLib's least-squares Monte Carlo, which gives no bound."""

from collections.abc import Iterator
from statistics import median
from typing import Any

import adprun
from benchmarks.timing import figure, isolated, timed
from examples.american_put import RealPut

# The CPU seconds of a separate prototype of the same method, written for these models alone.
PROTOTYPE = {"put": 5.2, "max-call, 2 assets": 7.5, "max-call, 5 assets": 9.6}


def _ours(case: str, effort: float) -> tuple[float, str]:
    def price() -> str:
        env = RealPut() if case == "put" else adprun.environment("max_call", assets=int(case[10]))
        solution = adprun.solve(env, "value_network", effort=effort)
        score = adprun.evaluate(env, solution, bound_effort=effort)
        return f"{score.value - score.value_error:.4f} to {score.bound + score.bound_error:.4f}"

    return timed(price)


def _theirs(case: str) -> tuple[float, str]:
    import QuantLib as ql  # noqa: N813

    today, days = ql.Date(1, 1, 2030), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today

    def process(price: float, dividend: float, interest: float) -> Any:
        curves = (ql.FlatForward(today, rate, days) for rate in (dividend, interest))
        spread = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
        return ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(price)),
            *map(ql.YieldTermStructureHandle, curves),
            ql.BlackVolTermStructureHandle(spread),
        )

    sizes = {"requiredSamples": 200_000, "nCalibrationSamples": 20_000, "seed": 1}
    if case == "put":
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
        engine = ql.MCAmericanEngine(process(36, 0, 0.06), "pseudorandom", timeSteps=50, **sizes)
    else:
        count, payoff = int(case[10]), ql.PlainVanillaPayoff(ql.Option.Call, 100)
        alone = [[float(i == j) for j in range(count)] for i in range(count)]
        prices = ql.StochasticProcessArray([process(100, 0.1, 0.05)] * count, alone)
        exercise = ql.AmericanExercise(today, today + 3 * 365)
        option = ql.BasketOption(ql.MaxBasketPayoff(payoff), exercise)
        engine = ql.MCAmericanBasketEngine(prices, "pseudorandom", timeSteps=9, **sizes)
    option.setPricingEngine(engine)
    return timed(lambda: f"{option.NPV():.3f} ± {1.96 * option.errorEstimate():.3f}")


def options(repeats: int) -> Iterator[list[str]]:
    yield ["option", "solver", "seconds", "times QuantLib's", "answer"]
    for case, seconds in PROTOTYPE.items():
        isolated(_ours, case, 0.01)  # compiles
        works = {"QuantLib": (_theirs, case), "adprun": (_ours, case, 1.0)}
        works["adprun, a tenth of the effort"] = _ours, case, 0.1
        trials = [[isolated(*work)[0] for work in works.values()] for _ in range(repeats)]
        times = [median(trial[k][0] for trial in trials) for k in range(len(works))]
        for solver, own, (_, answer) in zip(works, times, trials[0], strict=True):
            yield [case, solver, figure(own), f"{own / times[0]:.2f}", answer]
        yield [case, "the prototype, as recorded", figure(seconds), "", ""]
