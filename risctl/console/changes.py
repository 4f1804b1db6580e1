"""The numbered changes of the preview: what Undo and Redo go to, and whether a tab has seen them all."""

from collections import deque

from risctl.console.preview import Preview
from risctl.errors import InputError

_UNDO_STEPS = 50


class Changes:
    """`number` grows with every change of the image or of a place, and with every such change that is refused."""

    def __init__(self, preview: Preview) -> None:
        self.preview, self.number = preview, 0
        self._earlier: deque[Preview] = deque(maxlen=_UNDO_STEPS)
        self._undone: list[Preview] = []
        self._gesture: object = None
        self._author: object = None
        """Who made the changes since number `_author_since`: a tab, or the error of a refused one."""
        self._author_since = 0

    def _count(self, author: object) -> None:
        if author is not self._author:
            self._author, self._author_since = author, self.number
        self.number += 1

    def show(self, preview: Preview, author: object, gesture: object = None) -> None:
        """Changes of one `gesture`, such as the moves of a drag, are undone together."""
        before, self.preview = self.preview, preview
        if preview.image is not before.image or preview.bench is not before.bench:
            if gesture is None or gesture != self._gesture:
                self._earlier.append(before)
            self._undone.clear()
            self._count(author)
        self._gesture = gesture

    def end_gesture(self) -> None:
        """The present preview becomes a step that Undo comes back to."""
        self._gesture = None

    def refuse(self, error: InputError) -> None:
        self._count(error)

    def undo(self, author: object) -> None:
        if not self._earlier:
            raise InputError("there is nothing to undo", "a tune cannot be undone, nor what came before it")
        self._undone.append(self.preview)
        self.preview, self._gesture = self._earlier.pop(), None
        self._count(author)

    @property
    def can_redo(self) -> bool:
        return bool(self._undone)

    def redo(self, author: object) -> None:
        if not self._undone:
            raise InputError("there is nothing to redo", "Redo takes back an Undo, until the next change")
        self._earlier.append(self.preview)
        self.preview, self._gesture = self._undone.pop(), None
        self._count(author)

    def forget(self) -> None:
        self._earlier.clear()
        self._undone.clear()

    def need_seen(self, tab: object, number: int) -> None:
        """Refuses unless the preview is the one with this number, but for what this very tab has since changed.

        A press on a button also ends the typing in a box, so that change arrives between the press and its action.
        """
        if number == self.number or (self._author is tab and self._author_since <= number < self.number):
            return
        if isinstance(self._author, InputError):
            raise InputError(f"nothing was done, since the last change was refused: {self._author}", self._author.hint)
        raise InputError("the preview has just changed, so nothing was done", "look at it, and press again")
