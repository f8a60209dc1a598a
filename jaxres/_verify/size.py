"""The room that the check takes under a trace, where every shape is fixed."""

from .._problem.maximum import needs_search
from .._problem.model import Model
from .nodes import is_dense

# Windows for each segment, and more to close in on a few features in t.
_WINDOWS_PER_SEGMENT, _WINDOWS_FOR_TIME = 3, 96
# Numbers that are held at once, with some to spare. They size a batch before it is compiled.
_MATRICES = 80  # For each window, of the order of its states and variations;
_VECTORS = 600  # or without matrices, of that length.
_FORMS = 10  # For each window, matrices that also have a row for each coefficient of a basis.
_SEARCH = 4000  # For each window and each state or input, in the search for a distant forcing.
_BLOCK = 2**14  # For each state or input, where the model is read on a dense grid of times, a block at once.
_GRID = 2**17  # For the misfits all over that grid, where the field reads t.


def most_windows(model: Model, segments: int) -> int:
    return _WINDOWS_PER_SEGMENT * segments + _WINDOWS_FOR_TIME * model.field.reads_time


def numbers_held(model: Model, segments: int, refines: bool) -> int:
    """By the check of one solution, whether that `refines` its windows or not."""
    windows = most_windows(model, segments) if refines and not model.is_map else segments
    width = model.x0.size + 2 * model.field.inputs
    for_each_window = _MATRICES * width**2 if is_dense(model) else _VECTORS * width
    for_each_window += _SEARCH * width * (needs_search(model) and model.waveform is None)
    if model.shapes is not None:
        for_each_window += _FORMS * (width + model.shapes.count * model.field.inputs) ** 2
    looks_densely = not model.is_map and (model.field.reads_time or model.field.inequality is not None)
    return windows * for_each_window + looks_densely * (_BLOCK * width + _GRID * model.field.reads_time)
