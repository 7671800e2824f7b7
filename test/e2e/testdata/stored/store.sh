#!/usr/bin/env bash
# Stores something in each format, beneath the working directory. open.sh is its other half.
# shellcheck source=test/e2e/testdata/stored/steps.sh
. "$(dirname "$0")/steps.sh"

mkdir project
cd project
echo built >note
cc -nostdlib -static -s -Wl,-n,--build-id=none -o mark -x c - <<'C'
static long call(long n, const char *a, long b) {
	__asm__ volatile("syscall" : "+a"(n) : "D"(a), "S"(b) : "rcx", "r11", "memory");
	return n;
}
void _start(void) { call(60 /* exit */, (char *)call(83 /* mkdir */, "/marked", 0755), 0); }
C
printf '%s\n' 'FROM scratch' 'COPY note mark /' 'RUN ["/mark"]' >Dockerfile
yoq build -q -t stored --cache-to type=local,dest=../exported-cache .
yoq save -o ../image.tar stored

echo hidden | yoq secret set password
yoq config set site --value first
yoq config set site --value second
yoq policy deny web db
yoq network config --subnet 172.30.0.0/16 --http-proxy 17099
yoq token create ci --scope status:read --json | sed -n 's/.*"token": *"\([^"]*\)".*/\1/p' >../token
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 36500 -subj /CN=stored.test \
	-addext subjectAltName=DNS:stored.test -keyout "$TMPDIR/key" -out "$TMPDIR/cert"
yoq cert install stored.test --cert "$TMPDIR/cert" --key "$TMPDIR/key"
yoq run --name writer -v /run/tools:/bin -v data:/data --secret password stored \
	sh -c 'cat /note /run/secrets/password; echo >&2 err; echo upper >>/written; echo volume >>/data/file; rm -f /mark'

for version in 1 2; do
	cat >manifest.toml <<TOML
name = "shop"
[service.web]
image = "stored"
command = ["sh", "-c", "echo $version >/tmp/version; exec httpd -f -h /tmp"]
volumes = ["/run/tools:/bin"]
ports = ["8080:80"]
secrets = ["password"]
health_check = { type = "tcp", port = 80 }
http_proxy = { host = "shop.test" }
TOML
	yoq up -d
done
yoq box -n sandbox --image stored --no-provision -- true || true # It has no shell.
yoq box export -n sandbox -o ../box.tar

serve yoq serve
api /s3/bucket -X PUT
api /s3/bucket/key -X PUT -d object
yoq s3 credentials >../s3-credentials
stop_serving
yoq backup --output ../sealed.yoqbackup --passphrase-file <(echo open sesame)
yoq backup --plain --output ../plain.db

cp -a "$runtime" ../runtime
yoq box stop -n sandbox
yoq service disable shop/web
cd ..
stop_helpers

export YOQ_HOME=$PWD/server
serve yoq init-server --role both
echo replicated | yoq secret set shared --server localhost
yoq config set shared --value everywhere --server localhost
stop_serving
stop_helpers

rm -rf {state,server}/{cache,yoq.db-reserve}
find runtime \( -type s -o -type p -o -name yoq.log \) -delete
