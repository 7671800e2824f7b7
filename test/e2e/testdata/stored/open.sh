#!/usr/bin/env bash
# Finds all that store.sh put beneath the working directory.
# shellcheck source=test/e2e/testdata/stored/steps.sh
. "$(dirname "$0")/steps.sh"

# The runtime directory's records are of processes that have gone, as after a power cut.
if ((UID != 0)); then
	cp -a runtime "$runtime"
	says sandbox yoq ps -a
fi

says hidden yoq secret get password
says first yoq config get site@1
says second yoq config get site
says deny yoq policy list
says 172.30.0.0/16 yoq network config
says stored.test yoq cert list
says token_create yoq audit

says $'built\nhidden' yoq logs writer
says err yoq logs writer
says $'built\nhidden' yoq start -a writer
says $'upper\nupper' tar -xO < <(yoq cp writer:/written -)
says $'volume\nvolume' yoq run --rm -v /run/tools:/bin -v data:/data stored cat /data/file

cd project
says CACHED yoq build --progress plain .
yoq service enable shop/web
soon says 2 curl -fs -H 'Host: shop.test' localhost:17099/version
yoq rollback --app shop
soon says 1 curl -fs localhost:8080/version
yoq down --volumes
says sandbox yoq box ls
cd ..

serve yoq serve
says object api /s3/bucket/key
curl -fsS -H "Authorization: Bearer $(<token)" localhost:7700/v1/status
says "$(<s3-credentials)" yoq s3 credentials
stop_serving
yoq rm -f writer sandbox
yoq restore --verify plain.db

export YOQ_HOME=$PWD/elsewhere
yoq load -i image.tar
says CACHED yoq build --progress plain --cache-from type=local,src=exported-cache project
(cd project && yoq box import -n carried ../box.tar && says built tar -xO < <(yoq cp carried:/note -) && yoq box rm -n carried)
yoq restore --passphrase-file <(echo open sesame) sealed.yoqbackup
says hidden yoq secret get password
stop_helpers

export YOQ_HOME=$PWD/server
serve yoq init-server --role both
says everywhere yoq config get shared --server localhost
says shared yoq secret list --server localhost
(($(yoq nodes --server localhost --json | grep -c '"node_id"') == 1)) # It is the node that it was.
stop_serving
yoq cluster leave
