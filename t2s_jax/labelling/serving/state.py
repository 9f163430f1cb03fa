"""What the page is told of a session, as JSON."""

from collections import Counter
from typing import Any

from t2s_jax.arithmetic import ceil_div
from t2s_jax.errors import UserError
from t2s_jax.labelling.answers import Answer
from t2s_jax.labelling.loop import Question
from t2s_jax.labelling.serving.session import ANNOUNCED, Session, id_of

_GALLERY_PAGE = 48
_RECENT = 12
"""So many entries can be taken back before the server has answered."""


def state_of(session: Session, opened: int | None) -> dict[str, Any]:
    """`opened` is the image that is being painted on."""
    labeller = session.labeller
    with session.lock:
        standing = labeller.standing()
        model = session.model
        strokes = [
            x for x in labeller.log.standing() if x.kind == "stroke" and labeller.target.index_of(x) == opened
        ]
        colours = labeller.palette[: len(standing.classes)].tolist()
        is_read = session.images_read == len(session.order)
        return {
            "title": labeller.workdir.resolve().name,
            "classes": standing.classes,
            "colours": ["#{:02x}{:02x}{:02x}".format(*each) for each in colours],
            "background": labeller.background,
            "answers": {"train": len(standing.teaching), "test": standing.measured},
            "recent": [_entry(session, each) for each in labeller.log.standing()[-_RECENT:]],
            "questions": {
                kind: [_question(session, each) for each in queue[:ANNOUNCED]]
                for kind, queue in session.queues.items()
            },
            "opened": None if opened is None else _image(session, opened),
            "strokes": [_entry(session, each) for each in strokes if opened is not None],
            "version": model.version if model else 0,
            "learning": model is None or _lacks_answers(model.taught.answers, standing.teaching, is_read),
            "estimate": session.estimate,
            "read": [session.images_read, len(session.order)],
            "saving": session.is_saving,
            "saved": labeller.is_saved(),
            "notices": session.notices(),
        }


def gallery_page(session: Session, page: int) -> dict[str, Any]:
    order = session.gallery()
    strokes = Counter(index for index, each in session.labeller.standing().teaching if each.kind == "stroke")
    shown = order[page * _GALLERY_PAGE :][:_GALLERY_PAGE]
    images = [_image(session, index) | {"strokes": strokes[index]} for index in shown]
    return {"images": images, "pages": ceil_div(len(order), _GALLERY_PAGE)}


def _lacks_answers(learnt: tuple[Any, ...], given: tuple[Any, ...], is_read: bool) -> bool:
    """While images are being read, earlier answers join a few at a time. Only the latest is waited for."""
    return learnt != given if is_read else learnt[-1:] != given[-1:]


def _entry(session: Session, answer: Answer) -> dict[str, Any]:
    entry: dict[str, Any] = {"id": answer.id, "kind": answer.kind, "class": answer.name}
    if question := session.question_of(answer):
        return entry | {"question": _question(session, question)}
    if (index := session.labeller.target.index_of(answer)) is not None:
        points = session.labeller.target.within(index, answer).points
        return entry | {"image": _image(session, index), "points": points, "radius": answer.radius}
    return entry if answer.kind == "class" else entry | {"kind": "set aside"}


def _question(session: Session, question: Question) -> dict[str, Any]:
    return {
        "id": id_of(question),
        "image": _image(session, question.number),
        "x": question.place[1],
        "y": question.place[2],
    }


def _image(session: Session, index: int) -> dict[str, Any]:
    target = session.labeller.target
    try:
        height, width = target.size(index)
    except UserError:
        height = width = 1  # its picture is refused with the reason
    return {"number": index, "name": target.dataset.file_name(index), "width": width, "height": height}
