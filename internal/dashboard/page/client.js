// Asks the API, with the token that the sign-in form left.

/** The server's answer was no. Any other error means that there was no answer. */
class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} why is shown on the form */
function signOut(why) {
  sessionStorage.removeItem("token");
  sessionStorage.setItem("refusal", why);
  location.reload();
}

/** @param {string} path @param {string} scope that the route needs @param {AbortSignal} signal */
async function request(path, scope, signal) {
  const token = sessionStorage.getItem("token"); // There is none behind a proxy that adds it.
  const reply = await fetch(path, { headers: token ? { Authorization: `Bearer ${token}` } : {}, cache: "no-store", signal });
  if (reply.ok) return reply;
  if (reply.status === 401) signOut("The token has expired or been revoked.");
  if (reply.status === 403) throw new Refusal(403, `This token may not see this: it lacks the scope ${scope}.`);
  const { error } = await reply.json().catch(() => ({}));
  throw new Refusal(reply.status, `The server answered ${reply.status}: ${error ?? reply.statusText}`);
}

/**
 * The latest that a route has listed, or why it would not.
 * @template T
 */
class Feed {
  /** @type {T[]} */
  items = [];
  problem = "";
  forbidden = false;

  /** @param {string} path @param {string} scope */
  constructor(path, scope) {
    this.path = path;
    this.scope = scope;
  }

  /** Throws, and keeps what it had, if the server is away. */
  async refresh() {
    if (this.forbidden) return; // A token's scopes never change, and each refusal is logged.
    try {
      this.items = await (await request(this.path, this.scope, AbortSignal.timeout(10_000))).json();
      this.problem = "";
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      this.problem = error.message;
      this.forbidden = error.status === 403;
    }
  }
}

/** @param {number} seconds */
const sleep = (seconds) => new Promise((resolve) => setTimeout(resolve, seconds * 1000));
