// Requests to the server, each with the token of the page's own address.

const token = new URLSearchParams(location.search).get("token") ?? "";
const pictures = new Map();
const KEPT_PICTURES = 40;

export function address(path, query = {}) {
  return `api/${path}?${new URLSearchParams({ token, ...query })}`;
}

// Throws an error whose `status` is 0 if the server cannot be reached.
export async function call(path, body, query) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  let response, content;
  try {
    response = await fetch(address(path, query), { ...(body ? post : {}), signal: AbortSignal.timeout(20000) });
    content = await response.json();
  } catch {
    throw Object.assign(new Error("The server does not answer."), { status: 0 });
  }
  if (!response.ok) throw Object.assign(new Error(content.error), { status: response.status });
  return content;
}

export async function loadPicture(path, query) {
  const picture = new Image();
  picture.src = address(path, query);
  await picture.decode();
  return picture;
}

// The picture if it has arrived, and otherwise null. `arrived` is called when it does.
export function cachedPicture(path, arrived) {
  if (!pictures.has(path)) {
    pictures.set(path, null);
    loadPicture(path).then(
      (picture) => { pictures.set(path, picture); arrived(); },
      () => setTimeout(() => pictures.delete(path), 2000),
    );
    if (pictures.size > KEPT_PICTURES) pictures.delete(pictures.keys().next().value);
  }
  return pictures.get(path);
}
