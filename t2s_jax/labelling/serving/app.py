"""The page's routes. Only this machine's browser, with the token, gets any data or changes any."""

import secrets
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, abort, jsonify, request
from werkzeug.exceptions import HTTPException

from t2s_jax.errors import UserError, WriteError
from t2s_jax.labelling.serving.pictures import Pictures, mask_png
from t2s_jax.labelling.serving.session import Outdated, Session
from t2s_jax.labelling.serving.state import gallery_page, state_of

_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "::1")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def create_app(session: Session, pictures: Pictures, token: str) -> Flask:
    app = Flask(__name__)
    app.config["MAX_CONTENT_LENGTH"] = 2**20
    _guard(app, token)
    _add_actions(app, session)
    _add_pictures(app, session, pictures)
    return app


def _guard(app: Flask, token: str) -> None:
    @app.before_request
    def refuse_strangers() -> None:
        # The port is left open, since a tunnel may change it.
        if urlsplit(f"//{request.host}").hostname not in _LOOPBACK_NAMES:
            abort(403, "This server answers only to the loopback address.")
        if request.headers.get("Origin", own := f"http://{request.host}") != own:
            abort(403, "This server answers only its own page.")
        given = request.args.get("token", "").encode()
        if request.endpoint != "static" and not secrets.compare_digest(given, token.encode()):
            abort(403, "Open the address that `t2s label` has printed, with its token.")

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    @app.errorhandler(HTTPException)
    def refused(error: HTTPException) -> tuple[Response, int]:
        return jsonify(error=error.description), error.code or 500

    @app.errorhandler(UserError)
    def failed(error: UserError) -> tuple[Response, int]:
        return jsonify(error=str(error)), 507 if isinstance(error, WriteError) else 400

    @app.errorhandler(Outdated)
    def outdated(error: Outdated) -> tuple[Response, int]:
        return jsonify(error="Another tab was quicker."), 409


def _add_actions(app: Flask, session: Session) -> None:
    @app.get("/")
    def page() -> Response:
        return app.send_static_file("index.html")

    @app.get("/api/state")
    def state() -> Response:
        opened = request.args.get("image", -1, int)
        return jsonify(
            state_of(session, opened if 0 <= opened < len(session.labeller.target.dataset) else None)
        )

    @app.post("/api/answer")
    def answer() -> Response:
        if (kind := _field("kind", str)) not in ("train", "test"):
            abort(400, "`kind` must be train or test.")
        session.answer(_new_id(), kind, _field("question", str), _field("class", str | None))
        return state()

    @app.post("/api/undo")
    def undo() -> Response:
        session.undo(_field("id", str))
        return state()

    @app.post("/api/redo")
    def redo() -> Response:
        session.redo(_field("id", str))
        return state()

    @app.post("/api/dismiss")
    def dismiss() -> Response:
        session.dismiss_notices()
        return state()

    @app.post("/api/stroke")
    def stroke() -> Response:
        points = _field("points", list)
        if not all(
            isinstance(xy, list) and [isinstance(x, int | float) for x in xy] == [True, True] for xy in points
        ):
            abort(400, "`points` must be pairs of numbers.")
        session.paint(
            _new_id(), _field("image", int), points, _field("class", str), _field("radius", int | float)
        )
        return state()

    @app.post("/api/class")
    def add_class() -> Response:
        session.add_class(_new_id(), _field("name", str))
        return state()

    @app.post("/api/save")
    def save() -> Response:
        session.save()
        return state()

    @app.get("/api/gallery")
    def gallery() -> Response:
        return jsonify(gallery_page(session, max(request.args.get("page", 0, int), 0)))


def _add_pictures(app: Flask, session: Session, pictures: Pictures) -> None:
    labeller = session.labeller

    def known(index: int) -> int:
        return index if index < len(labeller.target.dataset) else abort(404, "There is no such image.")

    def jpeg(content: bytes | None) -> Response:
        # The token is part of the address, so no other run's pictures are taken from the cache.
        return Response(
            content or abort(404), mimetype="image/jpeg", headers={"Cache-Control": "private, max-age=3600"}
        )

    @app.get("/api/images/<int:index>")
    def preview(index: int) -> Response:
        return jpeg(pictures.preview(known(index)))

    @app.get("/api/images/<int:index>/thumbnail")
    def thumbnail(index: int) -> Response:
        return jpeg(pictures.thumbnail(known(index)))

    @app.get("/api/images/<int:index>/region/<int:left>/<int:top>/<int:right>/<int:bottom>")
    def region(index: int, left: int, top: int, right: int, bottom: int) -> Response:
        return jpeg(pictures.region(known(index), left, top, right, bottom))

    @app.get("/api/images/<int:index>/mask")
    def mask(index: int) -> Response:
        model = session.model or abort(503, "The first images are still being read.")
        return Response(mask_png(labeller.loop.mask(model.taught, known(index))), mimetype="image/png")


def _new_id() -> str:
    """The page names each action, so that one which is sent twice is taken once."""
    return _field("id", str)[:32] if isinstance(body := request.get_json(), dict) and "id" in body else ""


def _field(name: str, kind: Any) -> Any:
    body = request.get_json()
    if not isinstance(body, dict) or name not in body or not isinstance(body[name], kind):
        abort(400, f"`{name}` is missing, or of the wrong type.")
    return body[name]
