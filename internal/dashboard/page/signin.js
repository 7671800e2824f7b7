// Gets a token from the link or the form, and trades this document for the page.
// The token stays in sessionStorage, which is this tab's and this port's alone.

const form = /** @type {HTMLFormElement} */ (document.getElementById("sign-in"));
const field = /** @type {HTMLInputElement} */ (document.getElementById("token"));

/** @param {string} refusal */
function ask(refusal) {
  sessionStorage.removeItem("token");
  sessionStorage.removeItem("refusal");
  /** @type {HTMLElement} */ (document.getElementById("refusal")).textContent = refusal;
  form.hidden = false;
  field.focus();
}

async function enter() {
  const linked = new URLSearchParams(location.hash.slice(1)).get("token");
  if (linked) {
    sessionStorage.setItem("token", linked);
    history.replaceState(null, "", location.pathname);
  }
  const token = sessionStorage.getItem("token");
  if (!token) return ask(sessionStorage.getItem("refusal") ?? "");
  if (!/^[!-~]+$/.test(token)) return ask("That is not a token: it has spaces or characters outside ASCII.");

  const reply = await fetch(location.pathname, { headers: { Authorization: `Bearer ${token}` } });
  if (reply.status === 401) return ask("That token is wrong, expired or revoked.");
  if (reply.status === 403) return ask("That token lacks the scope status:read, which the dashboard needs.");
  if (!reply.ok) return ask(`The server answered ${reply.status} ${reply.statusText}. Try again.`);

  // The only policy that may be made, and the only string that becomes markup.
  const page = await reply.text();
  const policy = /** @type {any} */ (window).trustedTypes?.createPolicy("page", { createHTML: () => page });
  document.open();
  document.write(policy?.createHTML("") ?? page);
  document.close();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", field.value.trim());
  location.reload(); // After an upgrade, this document's policy would not know the page's script.
});
addEventListener("hashchange", () => location.reload());
enter().catch(() => ask("yoq serve cannot be reached."));
