// What the page reads of the API's replies. To check the annotations:
//
//   tsc --allowJs --checkJs --noEmit --strict --target es2023 internal/dashboard/page/*.js

/**
 * @typedef {object} Target
 * @property {string} workload_name
 * @property {number} replica
 * @property {string} state
 * @property {?string} reason
 * @property {string} [detail]
 */

/**
 * @typedef {object} Release
 * @property {string} id
 * @property {string} trigger
 * @property {string} status
 * @property {string} rollout_state
 * @property {string} rollout_control_state
 * @property {number} created_at
 * @property {number} completed_targets
 * @property {?string} source_release_id
 * @property {?string} message
 * @property {Target[]} rollout_targets
 * @property {?{phase: string}} rollout_checkpoint
 */

/** @typedef {{app_name: string, enabled: boolean, current_release: Release}} App */

/**
 * @typedef {object} Workload
 * @property {string} app
 * @property {string} name
 * @property {string} kind
 * @property {string} status
 * @property {?string} health
 * @property {string} [cause]
 * @property {number} running
 * @property {number} desired
 * @property {number} restarts
 * @property {number} cpu_pct
 * @property {number} cpu_secs
 * @property {number} memory_bytes
 * @property {?number} memory_limit
 * @property {number} uptime_secs
 * @property {number} [next_run]
 * @property {{metric: string, threshold: number, state: string}[]} alerts
 */

/** @typedef {{from: string, to: string, port: number, connections: number, packets: number, bytes: number, denied: number}} Pair */

/**
 * What the reader has picked. It lives in the address's fragment, so that picking is following a link.
 * @typedef {{app: string, service: string, release: string, map: string}} Choice
 */
