openapi: 3.1.0
info:
  title: yoq
  version: "1"
  description: >
    The API of `yoq serve`. An operation's security names the scope that it needs. Times are Unix seconds.
    A path parameter marked x-rest takes the rest of the path, slashes included.
servers:
  - url: http://127.0.0.1:7700

paths:
  /health:
    get:
      summary: Tell that the server answers
      security: []
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /version:
    get:
      summary: Get yoq's version
      security: []
      responses:
        "200":
          description: The version.
          content: {application/json: {schema: {type: object, required: [version], properties: {version: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
  /openapi.yaml:
    get:
      summary: Get this document
      security: [{token: ["status:read"]}]
      responses:
        "200": {description: The document., content: {application/yaml: {}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/audit:
    get:
      summary: List the audit log, newest first
      security: [{token: ["audit:read"]}]
      parameters:
        - {name: limit, in: query, description: More than 500 counts as 500., schema: {type: integer, minimum: 1, default: 50}}
      responses:
        "200":
          description: The entries.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/AuditEntry"}}}}
        default: {$ref: "#/components/responses/Error"}

  # Containers, images, secrets and policies.

  # Apps.

  # Status, metrics and services.

  # Certificates.

  # The dashboard.
  /:
    get:
      summary: Get the dashboard
      security: [{token: ["status:read"]}]
      responses:
        "200": {description: The page., content: {text/html: {}}}
        "401":
          description: A request that accepts HTML gets a form to sign in with.
          content: {text/html: {}, application/json: {schema: {type: object, required: [error], properties: {error: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/logs:
    get:
      summary: Follow the latest output of an app's containers
      description: It goes on through restarts and releases, until the client leaves or its token ends.
      security: [{token: ["containers:read"]}]
      parameters:
        - {name: app, in: path, required: true, schema: {type: string}}
        - {name: service, in: query, description: Only these workloads., schema: {type: array, items: {type: string}}}
        - {name: tail, in: query, description: How many earlier lines of each container., schema: {type: integer, minimum: 1, default: 100}}
      responses:
        "200":
          description: One object on each line.
          content:
            application/x-ndjson:
              schema:
                type: object
                required: [time, service, replica, container, stream, text]
                properties:
                  time: {type: number}
                  service: {type: string}
                  replica: {type: integer}
                  container: {type: string}
                  stream: {enum: [stdout, stderr]}
                  text: {type: string, description: "One write, which may hold several lines or a part of one."}
                  skipped: {type: integer, description: Bytes of this stream that came too fast and were left out before this.}
        default: {$ref: "#/components/responses/Error"}

  # S3.

  # Clusters.
  /cluster/status:
    get:
      summary: Tell that this host is in no cluster
      security: [{token: ["cluster:read"]}]
      responses:
        "200":
          description: The host's role.
          content: {application/json: {schema: {type: object, required: [cluster], properties: {cluster: {type: boolean}}}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The content of api_token, or a token from `yoq token create`."}
  responses:
    Error:
      description: The cause and, where there is one, the remedy.
      content: {application/json: {schema: {type: object, required: [error], properties: {error: {type: string}}}}}
    Status:
      description: It is done.
      content: {application/json: {schema: {type: object, required: [status], properties: {status: {type: string}}}}}
  schemas:
    AuditEntry:
      type: object
      required: [recorded_at, actor, action, target, outcome]
      properties:
        recorded_at: {type: integer}
        actor: {type: string, description: "A token's name, `api_token`, or `local` for a command."}
        action: {type: string}
        target: {type: string}
        outcome: {enum: [ok, failed, denied]}
