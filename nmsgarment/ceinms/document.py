"""An XML file that remembers which of its elements were read, so that the others can be named."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, ParseError, SubElement, indent

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from nmsgarment.errors import InputError


class Document:
    """An XML file whose root has one of the tags `roots`.

    In the methods, `path` is tags joined by "/". It starts at the element `within`, or by default at the root.
    """

    def __init__(self, path: Path, *roots: str) -> None:
        self.path = path
        try:
            self.root: Element = fromstring(path.read_bytes())
        except OSError as error:
            remedy = "Correct the path. It is relative to the file that names it."
            raise InputError(f"it cannot be read ({error.strerror})", remedy, path) from None
        except DefusedXmlException:
            raise InputError("it defines XML entities, which are not expanded", "Write them out.", path) from None
        except (ParseError, LookupError, ValueError) as error:
            raise InputError(f"it is not valid XML ({error})", "Correct that line.", path) from None
        if self.root.tag not in roots:
            raise self.error(
                f"it starts with <{self.root.tag}>", f"Give a file that starts with <{'> or <'.join(roots)}>."
            )
        self._read = {self.root}

    def error(self, cause: str, remedy: str) -> InputError:
        """Return an `InputError` that names this file."""
        return InputError(cause, remedy, self.path)

    def all(self, path: str, within: Element | None = None) -> list[Element]:
        """Return every element at that path, and mark them and their parents as read."""
        found = [self.root if within is None else within]
        for tag in path.split("/"):
            found = [child for parent in found for child in parent.findall(tag)]
            self._read.update(found)
        return found

    def words(self, path: str, within: Element | None = None) -> list[str]:
        """Return the words in all elements at that path."""
        return [word for element in self.all(path, within) for word in (element.text or "").split()]

    def text(self, path: str, within: Element | None = None) -> str:
        """Return the text of the first element at that path, which must have some."""
        found = self.all(path, within)
        text = (found[0].text or "").strip() if found else ""
        if not text:
            parent = self.root if within is None else within
            raise self.error(f"<{path}> is missing in <{parent.tag}>", "Add it.")
        return text

    def numbers(self, path: str, within: Element | None = None, count: int | None = None) -> list[float]:
        """Return the finite numbers in the first element at that path. If `count` is given, there must be so many."""
        text = self.text(path, within)
        try:
            values = [float(word) for word in text.split()]
        except ValueError:
            values = [math.nan]
        if not all(map(math.isfinite, values)) or (count and len(values) != count):
            raise self.error(
                f"<{path}> cannot be '{text[:40]}'", f"Give {count or 'only'} number(s), with a decimal point."
            )
        return values

    def number(self, path: str, within: Element | None = None, default: float | None = None) -> float:
        """Return the one number at that path. Without a `default`, the element must be there."""
        if default is not None and not self.all(path, within):
            return default
        return self.numbers(path, within, 1)[0]

    def choice(self, path: str, supported: tuple[str, ...], within: Element | None = None) -> Element:
        """Return the only child of the element at that path, whose tag must be among `supported`."""
        found = self.all(f"{path}/*", within)
        if len(found) != 1 or found[0].tag not in supported:
            cause = f"<{found[0].tag}> in <{path}> is not supported" if found else f"<{path}> is missing"
            raise self.error(cause, f"Give one of <{'>, <'.join(supported)}>.")
        return found[0]

    def file(self, name: str) -> Path:
        """Return the path of a file that this one names. The name is relative to it, and may use backslashes."""
        return self.path.parent / name.strip().replace("\\", "/")

    def skip(self, path: str, within: Element | None = None) -> None:
        """Mark the elements at that path and all inside them as read, since they have no bearing here."""
        self._read.update(inner for element in self.all(path, within) for inner in element.iter())

    def notes(self) -> list[str]:
        """Return a note that names the elements that were never read, if there are any."""
        unread = []
        for parent in self.root.iter():
            if parent in self._read:
                unread += [f"<{child.tag}>" for child in parent if child not in self._read]
        if not unread:
            return []
        return [f"{self.path.name}: not supported, and left out: {', '.join(dict.fromkeys(unread))}."]


def add(parent: Element, path: str, text: object = None, **attributes: str) -> Element:
    """Add new nested elements along `path`, and return the innermost, which gets the text and the attributes."""
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    parent.text = None if text is None else str(text)
    parent.attrib = attributes
    return parent


def write(path: Path, root: Element) -> None:
    """Write the element as an indented XML file."""
    indent(root)
    ElementTree(root).write(path, "UTF-8", xml_declaration=True)
