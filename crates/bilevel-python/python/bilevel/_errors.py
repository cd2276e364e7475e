"""The package's exception, and how messages quote the user's model."""

# The characters of an expression that a message quotes.
_QUOTED = 160


class ModelError(ValueError):
    """A mistake in a model, or a part of it that is not supported. The message names the cause."""


def quote(part: object) -> str:
    """A variable, expression or constraint as CVXPY prints it, on one line and cut to length."""
    text = " ".join(str(part).split())
    return text if len(text) <= _QUOTED else f"{text[: _QUOTED // 2]} ... {text[-_QUOTED // 2 :]}"
