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
  /containers:
    get:
      summary: List all containers, newest first
      security: [{token: ["containers:read"]}]
      responses:
        "200":
          description: The containers.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Container"}}}}
        default: {$ref: "#/components/responses/Error"}
  /containers/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      summary: Describe a container, by its name or the start of its id
      security: [{token: ["containers:read"]}]
      responses:
        "200":
          description: The container.
          content: {application/json: {schema: {$ref: "#/components/schemas/Container"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Remove a container that is not running
      security: [{token: ["containers:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /containers/{id}/logs:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      summary: Get the last MiB of a container's output
      security: [{token: ["containers:read"]}]
      parameters:
        - {name: tail, in: query, description: Only this many last lines., schema: {type: integer, minimum: 1}}
      responses:
        "200":
          description: The output.
          content: {application/json: {schema: {type: object, required: [logs, truncated], properties: {logs: {type: string}, truncated: {type: boolean}}}}}
        default: {$ref: "#/components/responses/Error"}
  /containers/{id}/stop:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    post:
      summary: Stop a running container
      security: [{token: ["containers:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /images:
    get:
      summary: List the images, once for each name
      security: [{token: ["images:read"]}]
      responses:
        "200":
          description: The images.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Image"}}}}
        default: {$ref: "#/components/responses/Error"}
  /images/{id}:
    parameters:
      - {name: id, in: path, required: true, x-rest: true, schema: {type: string}}
    delete:
      summary: Remove an image that nothing uses, by its name or the start of its id
      security: [{token: ["images:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/secrets:
    get:
      summary: List the secrets' names
      security: [{token: ["secrets:read"]}]
      responses:
        "200":
          description: The names.
          content: {application/json: {schema: {type: array, items: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      summary: Create a secret, or give it a new value
      security: [{token: ["secrets:write"]}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [name], properties: {name: {type: string}, value: {type: string}, value_base64: {type: string}}}}}
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/secrets/{name}:
    parameters:
      - {name: name, in: path, required: true, x-rest: true, schema: {type: string}}
    delete:
      summary: Remove a secret that no container has
      security: [{token: ["secrets:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/policies:
    get:
      summary: List the network's rules
      security: [{token: ["policies:read"]}]
      responses:
        "200":
          description: The rules.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Policy"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      summary: Set the rule for a source and a target
      security: [{token: ["policies:write"]}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/policies/{source}/{target}:
    parameters:
      - {name: source, in: path, required: true, schema: {type: string}}
      - {name: target, in: path, required: true, x-rest: true, schema: {type: string}}
    delete:
      summary: Remove a rule
      security: [{token: ["policies:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}

  # Apps.
  /apps:
    get:
      summary: List the apps
      security: [{token: ["apps:read"]}]
      responses:
        "200":
          description: The apps.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/AppStatus"}}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/apply:
    description: The parameters are as the flags and arguments of `yoq up`.
    parameters: &up
      - {name: only, in: query, schema: {type: array, items: {type: string}}}
      - {name: inactive, in: query, schema: {type: array, items: {type: string}}}
      - {name: pull, in: query, schema: {enum: [missing, always, never]}}
      - {name: no_deps, in: query, schema: {type: boolean}}
      - {name: force_recreate, in: query, schema: {type: boolean}}
      - {name: no_recreate, in: query, schema: {type: boolean}}
      - {name: skip_preflight, in: query, schema: {type: boolean}}
      - {name: allow_sensitive_mount, in: query, schema: {type: boolean}}
      - {name: service_mtls, in: query, description: As YOQ_SERVICE_MTLS=1, schema: {type: boolean}}
    post:
      summary: Make a release of a snapshot, and wait for its outcome
      security: [{token: ["apps:write"]}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Snapshot"}}}
      responses:
        "200":
          description: The outcome, which may be a failure.
          content: {application/json: {schema: {$ref: "#/components/schemas/Report"}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/dry-run:
    parameters: *up
    post:
      summary: Compare a snapshot with what runs
      security: [{token: ["apps:read"]}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Snapshot"}}}
      responses:
        "200":
          description: What applying it would change.
          content: {application/json: {schema: {$ref: "#/components/schemas/Diff"}}}
        default: {$ref: "#/components/responses/Error"}
  /deploy:
    post:
      summary: Add services to an app or replace them, and leave its others alone
      security: [{token: ["apps:write"]}]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Deployment"}}}
      responses:
        "200":
          description: The outcome, which may be a failure.
          content: {application/json: {schema: {$ref: "#/components/schemas/Report"}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/status:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
    get:
      summary: Describe an app by its current release
      security: [{token: ["apps:read"]}]
      responses:
        "200":
          description: The app.
          content: {application/json: {schema: {$ref: "#/components/schemas/AppStatus"}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/history:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
    get:
      summary: List an app's releases, the current one first
      parameters:
        - {name: service, in: query, description: Only those that changed it., schema: {type: string}}
      security: [{token: ["apps:read"]}]
      responses:
        "200":
          description: The releases.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/HistoryEntry"}}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/rollback:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
    post:
      summary: Apply an earlier release again, or print its snapshot
      security: [{token: ["apps:write"]}]
      requestBody:
        content: {application/json: {schema: {type: object, properties: {release_id: {type: string}, print: {type: boolean}, service: {type: string, description: Prints only its earlier settings.}}}}}
      responses:
        "200":
          description: The outcome, which may be a failure.
          content: {application/json: {schema: {oneOf: [{$ref: "#/components/schemas/Report"}, {$ref: "#/components/schemas/Snapshot"}]}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/rollout/pause:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
    post:
      summary: Pause the app's rollout
      security: [{token: ["apps:write"]}]
      responses:
        "200":
          description: The rollout as it then is.
          content: {application/json: {schema: {$ref: "#/components/schemas/Control"}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/rollout/resume:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
    post:
      summary: Resume the app's rollout
      security: [{token: ["apps:write"]}]
      responses:
        "200":
          description: The rollout as it then is.
          content: {application/json: {schema: {$ref: "#/components/schemas/Control"}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/rollout/cancel:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
    post:
      summary: Cancel the app's rollout
      security: [{token: ["apps:write"]}]
      responses:
        "200":
          description: The rollout as it then is.
          content: {application/json: {schema: {$ref: "#/components/schemas/Control"}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/workers/{worker}/run:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
      - {name: worker, in: path, required: true, schema: {type: string}}
    post:
      summary: Run a worker or a cron once, and wait for its end
      security: [{token: ["apps:write"]}]
      responses:
        "200":
          description: The outcome, which may be a failure.
          content: {application/json: {schema: {$ref: "#/components/schemas/WorkerRun"}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/training/{job}/start:
    parameters: &job
      - {name: app, in: path, required: true, schema: {type: string}}
      - {name: job, in: path, required: true, schema: {type: string}}
    post:
      summary: Start a training job of the app's release
      security: [{token: ["apps:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Job"}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/training/{job}/stop:
    parameters: *job
    post:
      summary: End a job
      security: [{token: ["apps:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Job"}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/training/{job}/pause:
    parameters: *job
    post:
      summary: End a job's ranks until it is resumed
      security: [{token: ["apps:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Job"}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/training/{job}/resume:
    parameters: *job
    post:
      summary: Start a paused job's ranks again
      security: [{token: ["apps:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Job"}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/training/{job}/scale:
    parameters: *job
    post:
      summary: Change a job's number of ranks
      security: [{token: ["apps:write"]}]
      requestBody:
        content: {application/json: {schema: {type: object, properties: {gpus: {type: integer}, ranks: {type: integer}}}}}
      responses:
        "200": {$ref: "#/components/responses/Job"}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/training/{job}/status:
    parameters: *job
    get:
      summary: Describe a job
      security: [{token: ["apps:read"]}]
      responses:
        "200": {$ref: "#/components/responses/Job"}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/training/{job}/logs:
    parameters: *job
    get:
      summary: Get a rank's output
      security: [{token: ["apps:read"]}]
      parameters:
        - {name: rank, in: query, description: A number or setup., schema: {type: string, default: "0"}}
      responses:
        "200": {description: Up to its last MiB., content: {text/plain: {}}}
        default: {$ref: "#/components/responses/Error"}

  # Status, metrics and services.
  /v1/status:
    get:
      summary: Tell how each service is doing
      security: [{token: ["status:read"]}]
      parameters:
        - {name: mode, in: query, schema: {enum: [containers, service_discovery, service_rollout]}}
        - {name: app, in: query, description: "With containers, which lists each service's, only these apps.", schema: {type: array, items: {type: string}}}
        - {name: all, in: query, description: Adds workers and crons., schema: {type: boolean, default: false}}
      responses:
        "200":
          description: The services, or with a mode the state of discovery and routing.
          content:
            application/json:
              schema:
                anyOf:
                  - {type: array, items: {$ref: "#/components/schemas/ServiceStatus"}}
                  - {$ref: "#/components/schemas/Discovery"}
        default: {$ref: "#/components/responses/Error"}
  /v1/status/bpf:
    get:
      summary: Tell how full each BPF map is
      security: [{token: ["status:read"]}]
      responses:
        "200":
          description: The maps. Without BPF there are none.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/MapUse"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/metrics:
    get:
      summary: Get the counters of traffic and I/O
      security: [{token: ["status:read"]}]
      parameters:
        - {name: service, in: query, description: "A service, APP/SERVICE or a container.", schema: {type: string}}
        - {name: mode, in: query, schema: {enum: [pairs, drops, storage_io, gpu]}}
        - {name: format, in: query, description: prometheus excludes service and mode., schema: {enum: [json, prometheus], default: json}}
      responses:
        "200":
          description: What mode and format ask for.
          content:
            application/json:
              schema:
                anyOf:
                  - {type: array, items: {$ref: "#/components/schemas/Traffic"}}
                  - {type: array, items: {$ref: "#/components/schemas/Pair"}}
                  - {type: array, items: {$ref: "#/components/schemas/Drop"}}
                  - {type: array, items: {$ref: "#/components/schemas/BlockIO"}}
                  - {type: object, required: [gpu_metrics], properties: {gpu_metrics: {type: array, items: {type: object, required: [index, temperature_c, utilization_gpu, utilization_mem, memory_used_mb, memory_total_mb, power_watts, ecc_single, ecc_double, health]}}}}
            text/plain: {}
        default: {$ref: "#/components/responses/Error"}
  /v1/services:
    get:
      summary: List the services
      security: [{token: ["services:read"]}]
      responses:
        "200":
          description: The aliases, then the services of each app.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Service"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/services/{name}:
    get:
      summary: Describe a service
      security: [{token: ["services:read"]}]
      parameters:
        - {name: name, in: path, required: true, description: "An alias, SERVICE.APP.yoq, or a name that one app alone has.", schema: {type: string}}
      responses:
        "200":
          description: The service.
          content: {application/json: {schema: {$ref: "#/components/schemas/Service"}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/services/{name}/endpoints:
    get:
      summary: List a service's running containers
      security: [{token: ["services:read"]}]
      parameters:
        - {name: name, in: path, required: true, description: "An alias, SERVICE.APP.yoq, or a name that one app alone has.", schema: {type: string}}
      responses:
        "200":
          description: The endpoints.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Endpoint"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/services/{name}/reconcile:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      summary: Put a service's endpoints in force afresh
      security: [{token: ["services:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/services/{name}/endpoints/{id}/drain:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
      - {name: id, in: path, required: true, schema: {type: string}}
    post:
      summary: Give a container no new connections from its services
      security: [{token: ["services:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/services/{name}/endpoints/{id}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
      - {name: id, in: path, required: true, schema: {type: string}}
    delete:
      summary: Take a container out of a service until its next start, and leave it running
      security: [{token: ["services:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/services/{name}/proxy-routes:
    get:
      summary: List a service's routes, with their counters
      security: [{token: ["services:read"]}]
      parameters:
        - {name: name, in: path, required: true, description: "An alias, SERVICE.APP.yoq, or a name that one app alone has.", schema: {type: string}}
      responses:
        "200":
          description: The routes, in the order in which they are tried.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Route"}}}}
        default: {$ref: "#/components/responses/Error"}

  # The dashboard.
  /:
    get:
      summary: Get the dashboard
      security: [{token: ["status:read"]}]
      responses:
        "200": {description: The page., content: {text/html: {}}}
        "401":
          description: A request that accepts HTML gets a form to sign in with.
          content: {text/html: {}, application/json: {schema: {type: object, required: [error], properties: {error: {type: string}, leader: {type: string, description: "With \"not leader\", its address."}}}}}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/logs:
    get:
      summary: Follow the latest output of an app's containers
      description: It goes on through restarts and releases, until the client leaves or its token ends.
      security: [{token: ["containers:read"]}]
      parameters:
        - {name: app, in: path, required: true, schema: {type: string}}
        - {name: service, in: query, description: Only these workloads., schema: {type: array, items: {type: string}}}
        - {name: tail, in: query, description: How many earlier lines of each container., schema: {anyOf: [{type: integer, minimum: 1}, {enum: [all, none]}], default: 100}}
        - {name: since, in: query, description: Only from these Unix seconds on., schema: {type: integer}}
        - {name: follow, in: query, description: "If false, it ends with what is there, and skips nothing.", schema: {type: boolean, default: true}}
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

  # Certificates.
  /v1/certificates:
    post:
      summary: Store a domain's certificate
      security: [{token: ["certificates:write"]}]
      requestBody:
        content: {application/json: {schema: {type: object, required: [domain, cert_pem, key_pem], properties: {domain: {type: string}, cert_pem: {type: string}, key_pem: {type: string}}}}}
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
    get:
      summary: List the domains' certificates, and how their renewals fare
      security: [{token: ["certificates:read"]}]
      responses:
        "200":
          description: The certificates.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Certificate"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/certificates/{domain}:
    parameters:
      - {name: domain, in: path, required: true, schema: {type: string}}
    delete:
      summary: Remove a certificate that no app's manifest asks for, and stop renewing it
      security: [{token: ["certificates:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}

  # S3. Queries, headers and XML bodies are those of Amazon's API, and HEAD goes with each GET.
  /s3:
    get:
      summary: List the buckets
      security: [{token: ["s3:read"]}]
      responses:
        "200": {description: "The answer, as S3 gives it."}
        default: {$ref: "#/components/responses/S3Error"}
  /s3/{bucket}:
    parameters:
      - {name: bucket, in: path, required: true, schema: {type: string}}
    get:
      summary: List objects, or with ?uploads those that are not complete
      security: [{token: ["s3:read"]}]
      responses:
        "200": {description: "The answer, as S3 gives it."}
        default: {$ref: "#/components/responses/S3Error"}
    put:
      summary: Create the bucket
      security: [{token: ["s3:write"]}]
      responses:
        "200": {description: "It is made."}
        default: {$ref: "#/components/responses/S3Error"}
    post:
      summary: With ?delete, delete up to 1,000 objects
      security: [{token: ["s3:write"]}]
      requestBody: {content: {"*/*": {}}}
      responses:
        "200": {description: "The answer, as S3 gives it."}
        default: {$ref: "#/components/responses/S3Error"}
    delete:
      summary: Delete an empty bucket
      security: [{token: ["s3:write"]}]
      responses:
        "204": {description: "It is gone."}
        default: {$ref: "#/components/responses/S3Error"}
  /s3/{bucket}/{key}:
    parameters:
      - {name: bucket, in: path, required: true, schema: {type: string}}
      - {name: key, in: path, required: true, x-rest: true, schema: {type: string}}
    get:
      summary: Read an object or a range of it, or with ?uploadId list an upload's parts
      security: [{token: ["s3:read"]}]
      responses:
        2XX: {description: "The answer, as S3 gives it."}
        default: {$ref: "#/components/responses/S3Error"}
    put:
      summary: Store or copy an object, or with ?uploadId and ?partNumber a part
      security: [{token: ["s3:write"]}]
      requestBody: {content: {"*/*": {}}}
      responses:
        "200": {description: "It is on disk. An upload is answered with {ETag} in JSON, and a copy in XML."}
        default: {$ref: "#/components/responses/S3Error"}
    post:
      summary: With ?uploads begin an upload in parts, and with ?uploadId complete it
      security: [{token: ["s3:write"]}]
      requestBody: {content: {"*/*": {}}}
      responses:
        "200": {description: "The answer, as S3 gives it."}
        default: {$ref: "#/components/responses/S3Error"}
    delete:
      summary: Delete an object, or with ?uploadId abort an upload
      security: [{token: ["s3:write"]}]
      responses:
        "204": {description: "It is gone, or never was."}
        default: {$ref: "#/components/responses/S3Error"}

  # Changes to an app that make no release.
  /apps/{app}/down:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
    post:
      summary: Stop an app and remove its containers; volumes needs the scope *
      security: [{token: ["apps:write"]}]
      requestBody:
        content: {application/json: {schema: {type: object, properties: {volumes: {type: boolean}, timeout_secs: {type: integer}}}}}
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /apps/{app}/services/{service}:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
      - {name: service, in: path, required: true, schema: {type: string}}
    post:
      summary: Scale, pause or disable a service, one at a time
      security: [{token: ["apps:write"]}]
      requestBody:
        content: {application/json: {schema: {type: object, properties: {replicas: {type: integer}, paused: {type: boolean}, disabled: {type: boolean}}}}}
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}

  # Configs and tokens.
  /v1/configs:
    get:
      summary: List each config's latest version
      security: [{token: ["apps:read"]}]
      responses:
        "200":
          description: The configs.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Config"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/configs/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      summary: Read NAME or NAME@VERSION
      security: [{token: ["secrets:read"]}]
      responses:
        "200":
          description: That version.
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Error"}
    put:
      summary: Store a version, and wait for the apps that roll it out
      security: [{token: ["*"]}]
      requestBody:
        content: {application/octet-stream: {}}
      responses:
        "200":
          description: The version that was stored.
          content: {application/json: {schema: {type: object, properties: {name: {type: string}, version: {type: integer}}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Remove NAME or NAME@VERSION
      security: [{token: ["*"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /v1/configs/{name}/history:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      summary: List a config's versions
      security: [{token: ["apps:read"]}]
      responses:
        "200":
          description: The versions.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Config"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens:
    get:
      summary: List the scoped tokens
      security: [{token: ["*"]}]
      responses:
        "200":
          description: The tokens without their values.
          content: {application/json: {schema: {type: array, items: {type: object, properties: {name: {type: string}, scopes: {type: string}, status: {type: string}, created_at: {type: integer}, expires_at: {type: [integer, "null"]}}}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      summary: Make a token, and show it this once
      security: [{token: ["*"]}]
      requestBody:
        content: {application/json: {schema: {type: object, required: [name, scopes], properties: {name: {type: string}, scopes: {type: array, items: {type: string}}, ttl_secs: {type: integer}}}}}
      responses:
        "200":
          description: The token.
          content: {application/json: {schema: {type: object, properties: {name: {type: string}, scopes: {type: string}, token: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    delete:
      summary: Revoke a token
      security: [{token: ["*"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}

  # Clusters. A single host answers 400 to all but the first.
  /cluster/status:
    get:
      summary: Give this server's view, which needs no leader
      security: [{token: ["cluster:read"]}]
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {type: object, required: [cluster], properties: {cluster: {type: boolean}, id: {type: integer}, role: {type: string}, term: {type: integer}, peers: {type: integer}, leader_id: {type: [integer, "null"]}, leader: {type: [string, "null"]}, applied_index: {type: integer}, servers: {type: array}}}}}
        default: {$ref: "#/components/responses/Error"}
  /cluster/version:
    get:
      summary: Give the versions
      security: [{token: ["cluster:read"]}]
      responses:
        "200":
          description: The versions.
          content: {application/json: {schema: {type: object, properties: {protocol_version: {type: integer}, software_version: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
  /cluster/node-info:
    get:
      summary: Give this server's clock and version
      security: [{token: ["cluster:read"]}]
      responses:
        "200":
          description: The clock and version.
          content: {application/json: {schema: {$ref: "#/components/schemas/NodeInfo"}}}
        default: {$ref: "#/components/responses/Error"}
  /cluster/peers/info:
    get:
      summary: Give every server's
      security: [{token: ["cluster:read"]}]
      responses:
        "200":
          description: Each server's clock and version.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/NodeInfo"}}}}
        default: {$ref: "#/components/responses/Error"}
  /cluster/ca:
    get:
      summary: Give the certificate that signs the API's
      security: [{token: ["cluster:read"]}]
      responses:
        "200":
          description: The certificate.
          content: {application/json: {schema: {type: object, properties: {cert_pem: {type: string}, created_at: {type: integer}, not_after: {type: integer}}}}}
        default: {$ref: "#/components/responses/Error"}
  /cluster/step-down:
    post:
      summary: Have another server take the lead
      security: [{token: ["cluster:admin"]}]
      responses:
        "200":
          description: The outcome.
          content: {application/json: {schema: {type: object, properties: {transferred: {type: boolean}, error: {type: [string, "null"]}, leader: {type: [string, "null"]}}}}}
        default: {$ref: "#/components/responses/Error"}
  /cluster/propose:
    post:
      summary: Set or delete keys of the replicated map; it needs the scope * too
      security: [{token: ["cluster:admin"]}]
      requestBody:
        content: {application/json: {schema: {type: object, required: [changes], properties: {changes: {type: array, items: {type: object, required: [key], properties: {key: {type: string}, value: {}}}}}}}}
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /cluster/servers/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    delete:
      summary: Take a server out for good
      security: [{token: ["cluster:admin"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /cluster/blobs/{digest}:
    parameters:
      - {name: digest, in: path, required: true, schema: {type: string}}
    get:
      summary: Read an image's blob; the join token will do too
      security: [{token: ["images:read"]}]
      responses:
        "200":
          description: The blob.
          content: {application/octet-stream: {}}
        default: {$ref: "#/components/responses/Error"}
    put:
      summary: Store an image's blob on this server
      security: [{token: ["images:write"]}]
      requestBody:
        content: {application/octet-stream: {}}
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /agents:
    get:
      summary: List the nodes
      security: [{token: ["agents:read"]}]
      parameters:
        - {name: all, in: query, schema: {type: boolean}, description: "Also the servers' own."}
      responses:
        "200":
          description: The nodes.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Agent"}}}}
        default: {$ref: "#/components/responses/Error"}
  /agents/info:
    get:
      summary: Give every node's clock, version and fullest BPF map
      security: [{token: ["agents:read"]}]
      responses:
        "200":
          description: An entry for each node.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/NodeInfo"}}}}
        default: {$ref: "#/components/responses/Error"}
  /agents/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    delete:
      summary: Forget a node that is empty or offline
      security: [{token: ["agents:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /agents/{id}/drain:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    post:
      summary: Move a node's containers to others
      security: [{token: ["agents:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      summary: Give a node work again
      security: [{token: ["agents:write"]}]
      responses:
        "200": {$ref: "#/components/responses/Status"}
        default: {$ref: "#/components/responses/Error"}
  /agents/{id}/labels:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    put:
      summary: Replace a node's labels
      security: [{token: ["agents:write"]}]
      requestBody:
        content: {application/json: {schema: {type: object, required: [labels], properties: {labels: {type: string}}}}}
      responses:
        "200":
          description: The outcome.
          content: {application/json: {schema: {type: object, properties: {ok: {type: boolean}}}}}
        default: {$ref: "#/components/responses/Error"}
  /agents/register:
    post:
      summary: Add a node
      security: [{token: ["agents:write"]}]
      description: In a cluster it takes only the join token.
      requestBody:
        content: {application/json: {schema: {type: object, required: [address, cpu_cores, memory_mb], properties: {token: {type: string}, address: {type: string}, cpu_cores: {type: number}, memory_mb: {type: integer}, agent_api_port: {type: integer}, wg_public_key: {type: string}, wg_listen_port: {type: integer}, role: {type: string}, region: {type: string}, labels: {type: string}, gpu_count: {type: integer}, gpu_model: {type: string}, gpu_vram_mb: {type: integer}}}}}
      responses:
        "200":
          description: What the node needs to join.
          content: {application/json: {schema: {type: object, properties: {id: {type: string}, node_id: {type: integer}, overlay_ip: {type: string}, peers: {type: array}, gossip_seeds: {type: array}, ranges: {type: object}}}}}
        default: {$ref: "#/components/responses/Error"}
  /agents/{id}/heartbeat:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    post:
      summary: Say that a node is up, and how its containers are
      security: [{token: ["agents:write"]}]
      description: In a cluster it takes only the join token.
      requestBody:
        content: {application/json: {schema: {type: object, properties: {cpu_cores: {type: number}, memory_mb: {type: integer}, cpu_used: {type: number}, memory_used_mb: {type: integer}, containers: {type: integer}, gpu_count: {type: integer}, gpu_used: {type: integer}, gpu_health: {type: string}, gpus: {type: object}, replicas: {type: array}}}}}
      responses:
        "200":
          description: What the node is to know.
          content: {application/json: {schema: {type: object, properties: {status: {type: string}, peers_count: {type: integer}, leader: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
  /agents/{id}/orders:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      summary: Wait for what has changed for yoq's own agent, which sends its key
      security: [{token: ["agents:read"]}]
      description: In a cluster it takes only the join token.
      parameters:
        - {name: epoch, in: query, schema: {type: string}, description: "The last cursor's."}
        - {name: after, in: query, schema: {type: integer}, description: "The last cursor's seq."}
      responses:
        "200":
          description: The changes.
          content: {application/json: {schema: {type: object, properties: {cursor: {type: object}, servers: {type: array}, peers: {type: array}, endpoints: {type: object}, work: {type: object}}}}}
        default: {$ref: "#/components/responses/Error"}
  /agents/{id}/assignments:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      summary: List a node's containers
      security: [{token: ["agents:read"]}]
      description: In a cluster it takes only the join token.
      responses:
        "200":
          description: The containers.
          content: {application/json: {schema: {type: array, items: {type: object, properties: {id: {type: string}, agent_id: {type: string}, image: {type: string}, command: {type: string}, status: {type: string}, status_reason: {type: [string, "null"]}, cpu_limit: {type: integer}, memory_limit_mb: {type: integer}, app_name: {type: string}, workload_kind: {type: string}, workload_name: {type: string}, health_check: {type: [object, "null"]}, gang_rank: {type: [integer, "null"]}, gang_world_size: {type: [integer, "null"]}, gang_master_addr: {type: [string, "null"]}, gang_master_port: {type: [integer, "null"]}, gpus: {type: array}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /agents/{id}/assignments/{assignment}/status:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
      - {name: assignment, in: path, required: true, schema: {type: string}}
    post:
      summary: Say that a container is running, stopped or failed
      security: [{token: ["agents:write"]}]
      description: In a cluster it takes only the join token.
      requestBody:
        content: {application/json: {schema: {type: object, required: [status], properties: {status: {type: string}, reason: {type: string}}}}}
      responses:
        "200":
          description: The outcome.
          content: {application/json: {schema: {type: object, properties: {ok: {type: boolean}, status: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
  /wireguard/peers:
    get:
      summary: List the nodes on the overlay
      security: [{token: ["agents:read"]}]
      description: In a cluster it takes only the join token.
      parameters:
        - {name: servers_only, in: query, schema: {type: boolean}, description: "Only the hubs."}
      responses:
        "200":
          description: The peers.
          content: {application/json: {schema: {type: array, items: {type: object, properties: {node_id: {type: integer}, agent_id: {type: string}, public_key: {type: string}, endpoint: {type: string}, overlay_ip: {type: string}, container_subnet: {type: string}}}}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The content of api_token, or a token from `yoq token create`."}
  responses:
    Error:
      description: The cause and, where there is one, the remedy.
      content: {application/json: {schema: {type: object, required: [error], properties: {error: {type: string}, leader: {type: string, description: "With \"not leader\", its address."}}}}}
    Job:
      description: A training job.
      content: {application/json: {schema: {type: object, required: [app_name, training_job, job_id, state, gpus, restart_count, checkpoint_path, updated_at, message], properties: {app_name: {type: string}, training_job: {type: string}, job_id: {type: string}, state: {enum: [pending, scheduling, running, paused, completed, failed, stopped]}, gpus: {type: integer}, ranks: {type: integer}, restart_count: {type: integer}, checkpoint_path: {type: [string, "null"]}, updated_at: {type: integer}, message: {type: string}}}}}
    S3Error:
      description: S3's <Error> with a Code and a Message, or an error in JSON if the token is refused.
      content: {application/xml: {}, application/json: {}}
    Status:
      description: It is done.
      content: {application/json: {schema: {type: object, required: [status], properties: {status: {type: string}}}}}
  schemas:
    Config: {type: object, properties: {name: {type: string}, version: {type: integer}, size_bytes: {type: integer}, digest: {type: string}, created_at: {type: integer}}}
    NodeInfo: {type: object, required: [id, unix_ms, software_version], properties: {id: {type: integer}, agent_id: {type: string}, unix_ms: {type: integer}, software_version: {type: string}, protocol_version: {type: integer}, reachable: {type: integer}, skew_ms: {type: integer}}}
    Agent: {type: object, required: [id, address, status], properties: {id: {type: string}, address: {type: string}, status: {type: string}, agent_api_port: {type: integer}, cpu_cores: {type: number}, memory_mb: {type: integer}, cpu_used: {type: number}, memory_used_mb: {type: integer}, containers: {type: integer}, last_heartbeat: {type: integer}, node_id: {type: integer}, wg_public_key: {type: string}, overlay_ip: {type: string}, role: {type: string}, region: {type: string}, labels: {type: string}, gpu_count: {type: integer}, gpu_used: {type: integer}, gpu_model: {type: string}, gpu_vram_mb: {type: integer}, rdma_capable: {type: boolean}, stuck: {type: array}}}
    Certificate:
      type: object
      required: [domain, not_after, source, created_at, managed]
      properties:
        domain: {type: string}
        not_after: {type: [integer, "null"], description: Null until an order has first succeeded.}
        source: {enum: [manual, acme]}
        created_at: {type: [integer, "null"]}
        managed: {type: boolean, description: Whether yoq renews it.}
        challenge: {enum: [http-01, dns-01, null]}
        directory_url: {type: [string, "null"]}
        provider: {type: [string, "null"]}
        propagation_timeout_secs: {type: [integer, "null"]}
        poll_interval_secs: {type: [integer, "null"]}
        app: {type: [string, "null"], description: The one whose manifest asks for it.}
        next_attempt_at: {type: [integer, "null"]}
        error: {type: [string, "null"], description: Why the last attempt failed.}
    Container:
      type: object
      required: [id, name, image, command, status, hostname, pid, created_at, health, exit_code]
      properties:
        id: {type: string}
        name: {type: string}
        image: {type: string}
        command: {type: string}
        status: {enum: [created, running, paused, restarting, stopped]}
        hostname: {type: string}
        pid: {type: [integer, "null"]}
        created_at: {type: integer}
        health: {enum: [starting, healthy, unhealthy, null]}
        exit_code: {type: [integer, "null"]}
    Image:
      type: object
      required: [id, repository, tag, size, created_at]
      properties: {id: {type: string}, repository: {type: string}, tag: {type: string}, size: {type: integer}, created_at: {type: integer}}
    Policy:
      type: object
      required: [source, target, action]
      properties: {source: {type: string}, target: {type: string}, action: {enum: [allow, deny]}, created_at: {type: integer, readOnly: true}}
    Snapshot:
      description: An app. What is left out has a manifest's default; `yoq rollback --app --print` shows every key.
      type: object
      required: [app_name]
      properties:
        app_name: {type: string}
        services: {type: array, items: {$ref: "#/components/schemas/SnapshotService"}}
        workers: {type: array, items: {$ref: "#/components/schemas/Workload"}}
        crons:
          type: array
          items: {$ref: "#/components/schemas/Workload", properties: {every: {type: number}, schedule: {type: string}, timezone: {type: string}}}
        training_jobs: {type: array, items: {$ref: "#/components/schemas/Workload", properties: {gpus: {type: integer}, ranks: {type: integer}}}}
        volumes:
          type: array
          items: {type: object, required: [name], properties: {name: {type: string}, driver: {enum: [local, host, nfs, parallel]}, path: {type: string}}}
      not: {required: [release_id]}
    Workload:
      type: object
      required: [name, image]
      properties:
        name: {type: string}
        image: {type: string}
        command: {type: array, items: {type: string}}
        env: {type: array, items: {type: string}}
        working_dir: {type: string}
        depends_on: {type: array, items: {type: string}}
        memory: {type: integer, description: "The limit in bytes, or -1 for none."}
        cpus: {type: number}
        volumes:
          type: array
          items: {type: object, required: [target], properties: {kind: {enum: [named, bind, anonymous, tmpfs]}, source: {type: string}, target: {type: string}, read_only: {type: boolean}}}
        secrets:
          type: array
          items: {type: object, required: [name], properties: {name: {type: string}, target: {type: string}, env: {type: string}}}
    SnapshotService:
      $ref: "#/components/schemas/Workload"
      properties:
        replicas: {type: integer, default: 1}
        restart: {enum: [none, always, on_failure], default: none}
        ports:
          type: array
          items: {type: object, required: [container_port], properties: {host_ip: {type: string}, host_port: {type: integer}, container_port: {type: integer}, protocol: {enum: [tcp, udp]}}}
        health_check:
          type: object
          required: [kind]
          properties:
            kind: {enum: [http, tcp, grpc, exec, image]}
            port: {type: integer}
            path: {type: string}
            service: {type: string}
            command: {type: array, items: {type: string}}
            interval: {type: number, default: 10}
            timeout: {type: number, default: 5}
            retries: {type: integer, default: 3}
            start_period: {type: number}
        rollout:
          type: object
          properties:
            strategy: {enum: [rolling, canary, blue_green], default: rolling}
            parallelism: {type: integer, default: 1}
            delay_between_batches: {type: number}
            health_check_timeout: {type: number}
            failure_action: {enum: [pause, rollback], default: pause}
        http_routes:
          type: array
          items:
            type: object
            required: [host]
            properties:
              name: {type: string, default: default}
              host: {type: string}
              path_prefix: {type: string, default: /}
              match_methods: {type: array, items: {type: object, properties: {method: {type: string}}}}
              match_headers: {type: array, items: {type: object, properties: {name: {type: string}, value: {type: string}}}}
              backend_services: {type: array, items: {type: object, properties: {service_name: {type: string}, weight: {type: integer}}}}
        tls: {type: object}
        alerts: {type: object}
    Deployment:
      type: object
      required: [services]
      properties:
        volume_app: {type: string, default: deploy, description: The app's name.}
        services:
          type: array
          items:
            type: object
            required: [name, image]
            properties:
              name: {type: string}
              image: {type: string}
              command: {type: [string, array], items: {type: string}, description: A string is run by /bin/sh.}
              cpu_limit: {type: integer, description: Thousandths of a processor.}
              memory_limit_mb: {type: integer}
    Diff:
      type: object
      required: [app_name, proposed_manifest_hash, current_release_id, current_manifest_hash, summary, changes]
      properties:
        app_name: {type: string}
        proposed_manifest_hash: {type: string}
        current_release_id: {type: [string, "null"]}
        current_manifest_hash: {type: [string, "null"]}
        summary: {type: object, required: [create, update, delete, unchanged], additionalProperties: {type: integer}}
        changes:
          type: array
          items:
            type: object
            required: [kind, name, change]
            properties: {kind: {type: string}, name: {type: string}, change: {enum: [create, update, delete, unchanged]}, keys: {type: array, items: {type: string}}}
        warnings: {type: array, items: {type: string}}
    Targets:
      type: [array, "null"]
      items:
        type: object
        required: [workload_kind, workload_name, replica, reason]
        properties:
          workload_kind: {type: string}
          workload_name: {type: string}
          replica: {type: integer}
          state: {enum: [pending, starting, blocked, ready, failed, rolled_back]}
          reason: {type: [string, "null"]}
          detail: {type: string}
    Release:
      type: object
      required: [trigger, status, rollout_state, rollout_control_state, manifest_hash, created_at, completed_targets, failed_targets, remaining_targets, rollout]
      properties:
        trigger: {enum: [apply, rollback]}
        status: {enum: [pending, in_progress, completed, partially_failed, failed, rolled_back, superseded]}
        rollout_state: {enum: [pending, starting, rolling, blocked, stable, degraded, failed, rolled_back, superseded]}
        rollout_control_state: {enum: [active, paused, cancel_requested]}
        manifest_hash: {type: string}
        created_at: {type: integer}
        completed_targets: {type: integer}
        failed_targets: {type: integer}
        remaining_targets: {type: integer}
        source_release_id: {type: [string, "null"]}
        resumed_from_release_id: {type: [string, "null"]}
        superseded_by_release_id: {type: [string, "null"]}
        message: {type: [string, "null"]}
        failure_details: {$ref: "#/components/schemas/Targets"}
        rollout_targets: {$ref: "#/components/schemas/Targets"}
        rollout_checkpoint: {type: [object, "null"]}
        rollout: {type: object, description: "The keys above that are about the rollout, without that prefix."}
    CountedRelease:
      $ref: "#/components/schemas/Release"
      required: [service_count, worker_count, cron_count, training_job_count]
      properties: {service_count: {type: integer}, worker_count: {type: integer}, cron_count: {type: integer}, training_job_count: {type: integer}}
    Report:
      $ref: "#/components/schemas/CountedRelease"
      required: [app_name, release_id, placed, failed]
      properties:
        app_name: {type: string}
        release_id: {type: string}
        placed: {type: integer}
        failed: {type: integer}
        warnings: {type: array, items: {type: string}}
    AppStatus:
      description: It also has the previous successful release's keys, each with the prefix previous_successful_.
      $ref: "#/components/schemas/CountedRelease"
      required: [app_name, release_id, enabled, current_release, previous_successful_release, workloads]
      properties:
        app_name: {type: string}
        release_id: {type: string}
        enabled: {type: boolean}
        current_release: {$ref: "#/components/schemas/Release"}
        previous_successful_release: {oneOf: [{$ref: "#/components/schemas/Release"}, {type: "null"}]}
        workloads: {type: object, additionalProperties: {type: integer}}
    HistoryEntry:
      $ref: "#/components/schemas/CountedRelease"
      required: [id, app, is_current, is_previous_successful, release]
      properties:
        id: {type: string}
        app: {type: string}
        is_current: {type: boolean}
        is_previous_successful: {type: boolean}
        release: {$ref: "#/components/schemas/Release"}
    Control:
      type: object
      required: [app_name, release_id, rollout_control_state]
      properties: {app_name: {type: string}, release_id: {type: string}, rollout_control_state: {enum: [active, paused, cancel_requested]}}
    WorkerRun:
      type: object
      required: [app_name, worker, placed, failed, message, exit_code, output]
      properties:
        app_name: {type: string}
        worker: {type: string}
        placed: {type: integer}
        failed: {type: integer, description: 1 unless it exited with 0.}
        message: {type: string}
        exit_code: {type: integer}
        output: {type: string, description: The last MiB.}
    ServiceStatus:
      type: object
      required: [app, name, kind, status, health, running, desired, cpu_pct, memory_bytes, memory_limit, cpu_quota_pct, uptime_secs,
        restarts, psi_cpu_some, psi_cpu_full, psi_mem_some, psi_mem_full, io_read_bytes, io_write_bytes, alerts]
      properties:
        app: {type: string}
        name: {type: string}
        kind: {type: string}
        status: {type: string}
        health: {type: [string, "null"]}
        running: {type: integer}
        desired: {type: integer}
        cause: {type: string}
        cpu_pct: {type: number}
        memory_bytes: {type: integer}
        memory_limit: {type: [integer, "null"]}
        cpu_quota_pct: {type: [number, "null"]}
        uptime_secs: {type: integer}
        restarts: {type: integer}
        next_run: {type: integer}
        cpu_secs: {type: number, description: The CPU time that the running replicas have used.}
        psi_cpu_some: {type: [number, "null"]}
        psi_cpu_full: {type: [number, "null"]}
        psi_mem_some: {type: [number, "null"]}
        psi_mem_full: {type: [number, "null"]}
        io_read_bytes: {type: [integer, "null"]}
        io_write_bytes: {type: [integer, "null"]}
        alerts: {type: array, items: {$ref: "#/components/schemas/Alert"}}
    Alert:
      type: object
      required: [app, service, metric, threshold, current, severity, state, fired_at]
      properties:
        app: {type: string}
        service: {type: string}
        metric: {type: string}
        threshold: {type: number}
        current: {type: [number, "null"]}
        severity: {type: string}
        state: {type: string}
        fired_at: {type: integer}
    Discovery:
      type: object
      required: [mode, flags, limits, components, health_checker, l7_proxy, listener, control_plane, steering, audit,
        discovery_readiness, node_signals, events]
      properties:
        mode: {type: string}
        flags: {type: object}
        limits: {type: object}
        components: {type: object}
        health_checker: {type: object}
        l7_proxy: {type: object}
        listener: {type: object}
        control_plane: {type: object}
        steering: {type: [object, "null"]}
        audit: {type: object}
        discovery_readiness: {type: object}
        node_signals: {type: object}
        events: {type: array, items: {type: object}}
    MapUse:
      type: object
      required: [name, used, max, pct]
      properties:
        name: {type: string}
        used: {type: integer}
        max: {type: integer}
        pct: {type: number}
    Traffic:
      type: object
      required: [service, container, ip, packets, bytes]
      properties:
        service: {type: string}
        container: {type: string}
        ip: {type: string}
        packets: {type: integer}
        bytes: {type: integer}
    Pair:
      type: object
      required: [from, to, port, connections, packets, bytes, errors, denied, from_app, from_service, to_app, to_service]
      properties:
        from: {type: string}
        to: {type: string}
        port: {type: integer}
        connections: {type: integer}
        packets: {type: integer}
        bytes: {type: integer}
        errors: {type: integer}
        denied: {type: integer}
        from_app: {type: [string, "null"]}
        from_service: {type: [string, "null"]}
        to_app: {type: [string, "null"]}
        to_service: {type: [string, "null"]}
    Drop:
      type: object
      required: [service, container, ip, reason, packets, from_app, from_service]
      properties:
        service: {type: string}
        container: {type: string}
        ip: {type: string}
        reason: {type: string}
        packets: {type: integer}
        from_app: {type: [string, "null"]}
        from_service: {type: [string, "null"]}
    BlockIO:
      type: object
      required: [container, cgroup_id, read_bytes, write_bytes, read_ops, write_ops]
      properties:
        container: {type: string}
        cgroup_id: {type: integer}
        read_bytes: {type: integer}
        write_bytes: {type: integer}
        read_ops: {type: integer}
        write_ops: {type: integer}
    Service:
      type: object
      required: [service_name, app, full_name, vip_address, lb_policy, http_proxy, http_routes, total_endpoints, eligible_endpoints,
        healthy_endpoints, draining_endpoints, last_reconcile_status, last_reconcile_error, last_reconcile_requested_at,
        overflow, steering, degraded]
      properties:
        service_name: {type: string}
        app: {type: [string, "null"]}
        full_name: {type: string}
        vip_address: {type: [string, "null"]}
        lb_policy: {type: string}
        http_proxy: {oneOf: [{$ref: "#/components/schemas/Route"}, {type: "null"}]}
        http_routes: {type: array, items: {$ref: "#/components/schemas/Route"}}
        total_endpoints: {type: integer}
        eligible_endpoints: {type: integer}
        healthy_endpoints: {type: integer}
        draining_endpoints: {type: integer}
        last_reconcile_status: {type: [string, "null"]}
        last_reconcile_error: {type: [string, "null"]}
        last_reconcile_requested_at: {type: [integer, "null"]}
        overflow: {type: boolean}
        steering: {type: object}
        degraded: {type: boolean}
    Endpoint:
      type: object
      required: [endpoint_id, container_id, container, node_id, ip_address, port, weight, admin_state, generation, registered_at,
        last_seen_at, observed_health, eligible, readiness_required, last_transition_at]
      properties:
        endpoint_id: {type: string}
        container_id: {type: string}
        container: {type: string}
        node_id: {type: [integer, "null"]}
        ip_address: {type: [string, "null"]}
        port: {type: [integer, "null"]}
        weight: {type: integer}
        admin_state: {type: string}
        generation: {type: integer}
        registered_at: {type: integer}
        last_seen_at: {type: integer}
        observed_health: {type: [string, "null"]}
        eligible: {type: boolean}
        readiness_required: {type: boolean}
        last_transition_at: {type: [integer, "null"]}
    Route:
      type: object
      required: [name, app, service, host, path_prefix, rewrite_prefix, match_methods, match_headers, backend_services, mirror_service,
        preserve_host, retries, retry_on_5xx, connect_timeout_ms, request_timeout_ms, http2_idle_timeout_ms,
        circuit_breaker_threshold, circuit_breaker_timeout_ms, vip_address, eligible_endpoints, healthy_endpoints, degraded,
        degraded_reason, last_failure_kind, last_failure_at, traffic, backend_traffic, mirror_traffic, mirror_backend_traffic]
      properties:
        name: {type: string}
        app: {type: string}
        service: {type: string}
        host: {type: string}
        path_prefix: {type: string}
        rewrite_prefix: {type: [string, "null"]}
        match_methods: {type: array, items: {type: string}}
        match_headers: {type: array, items: {type: object}}
        backend_services: {type: array, items: {type: object}}
        mirror_service: {type: [string, "null"]}
        preserve_host: {type: boolean}
        retries: {type: integer}
        retry_on_5xx: {type: boolean}
        connect_timeout_ms: {type: integer}
        request_timeout_ms: {type: integer}
        http2_idle_timeout_ms: {type: integer}
        circuit_breaker_threshold: {type: integer}
        circuit_breaker_timeout_ms: {type: integer}
        vip_address: {type: [string, "null"]}
        eligible_endpoints: {type: integer}
        healthy_endpoints: {type: integer}
        degraded: {type: boolean}
        degraded_reason: {type: [string, "null"]}
        last_failure_kind: {type: [string, "null"]}
        last_failure_at: {type: [integer, "null"]}
        traffic: {$ref: "#/components/schemas/Requests"}
        backend_traffic: {type: array, items: {$ref: "#/components/schemas/Requests"}}
        mirror_traffic: {$ref: "#/components/schemas/Requests"}
        mirror_backend_traffic: {type: array, items: {$ref: "#/components/schemas/Requests"}}
    Requests:
      type: object
      required: [requests_total, responses_2xx_total, responses_4xx_total, responses_5xx_total, retries_total, upstream_failures_total]
      properties:
        backend_service: {type: string}
        requests_total: {type: integer}
        responses_2xx_total: {type: integer}
        responses_4xx_total: {type: integer}
        responses_5xx_total: {type: integer}
        retries_total: {type: integer}
        upstream_failures_total: {type: integer}
    AuditEntry:
      type: object
      required: [recorded_at, actor, action, target, outcome]
      properties:
        recorded_at: {type: integer}
        actor: {type: string, description: "A token's name, `api_token`, or `local` for a command."}
        action: {type: string}
        target: {type: string}
        outcome: {enum: [ok, failed, denied]}
