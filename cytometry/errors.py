"""The errors and warnings of cytobayes."""


class InputError(ValueError):
    """Bad input. The message is one line that names the file, the cause and the remedy."""

    def __init__(self, message: str) -> None:
        # Messages quote names and cells from files, which may hold line breaks.
        super().__init__(" ".join(message.splitlines()))


class NoEventsError(InputError):
    """A sound file without events, which a study can skip."""


class CytobayesWarning(UserWarning):
    """Something that the user should know, though the work goes on."""


def printable(text: object) -> str:
    """Replace the control characters that would steer a terminal.

    Args:
        text: Anything that `str` can show, such as a name from a user's file.

    Returns:
        The text, with a space in place of each character that is not printable.
    """
    return "".join(character if character.isprintable() else " " for character in str(text))
