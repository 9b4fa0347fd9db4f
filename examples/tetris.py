"""Tetris on a small board, for the most lines: adprun env=tetris.Tetris"""

import numpy as np

import adprun

SHAPES = ["####", "##/##", "###/.#.", "##./.##", ".##/##.", "###/#..", "###/..#"]
GRIDS = [np.array([[mark == "#" for mark in row] for row in shape.split("/")]) for shape in SHAPES]
# The row and the column of the four cells of each piece, after each number of quarter turns.
CELLS = np.array([[np.argwhere(np.rot90(grid, turns)) for turns in range(4)] for grid in GRIDS])
OVER = len(SHAPES)


class Tetris(adprun.EventModel):
    """The state is the piece, then the board, row by row from the bottom."""

    criterion = "total"
    width: int = 6
    height: int = 6

    def start(self):
        return [[piece] + [0] * (self.width * self.height) for piece in range(len(SHAPES))]

    def coordinate_names(self):
        cells = np.ndindex(self.height, self.width)
        return ["piece", *(f"row {row} column {column}" for row, column in cells)]

    def actions(self):
        return adprun.Choices(turns=range(4), column=range(self.width))

    def ended(self, state):
        return state[0] == OVER

    def allowed(self, state, move):
        return move.column + CELLS[state[0], move.turns, :, 1].max() < self.width

    def events(self):  # the next piece
        return [1 / len(SHAPES)] * len(SHAPES)

    def transition(self, state, move, piece):
        cells, board, width = CELLS[state[0], move.turns], state[1:], self.width
        rest = 0
        for row, column in cells:
            top = self.height
            while top > 0 and board[(top - 1) * width + move.column + column] == 0:
                top -= 1
            rest = max(rest, top - row)
        if rest + cells[:, 0].max() >= self.height:
            state[0], board[:] = OVER, 0
            return 0
        for row, column in cells:
            board[(rest + row) * width + move.column + column] = 1
        kept = 0
        for row in range(self.height):
            if sum(board[row * width : (row + 1) * width]) < width:
                for column in range(width):
                    board[kept * width + column] = board[row * width + column]
                kept += 1
        state[0], board[kept * width :] = piece, 0
        return self.height - kept
