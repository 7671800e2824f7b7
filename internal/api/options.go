package api

import (
	"cmp"
	"net/http"
	"net/url"

	"yoq/internal/app"
	"yoq/internal/engine"
)

func switchesOf(o *app.Options) map[string]*bool {
	return map[string]*bool{
		"no_deps": &o.Alone, "force_recreate": &o.Recreate, "no_recreate": &o.Keep, "skip_preflight": &o.SkipPreflight, "allow_sensitive_mount": &o.Sensitive,
		"service_mtls": &o.Identities,
	}
}

// ApplyQuery spells the options of an apply, and the services that no enabled profile has.
func ApplyQuery(o app.Options, inactive []string) string {
	query := url.Values{"only": o.Only, "inactive": inactive}
	for name, on := range switchesOf(&o) {
		if *on {
			query.Set(name, "true")
		}
	}
	if o.Pull != "" {
		query.Set("pull", string(o.Pull))
	}
	return query.Encode()
}

func applyOptions(r *http.Request) (o app.Options, err error) {
	query := r.URL.Query()
	if o.Only = query["only"]; query.Has("pull") {
		o.Pull, err = engine.ParsePullPolicy(query.Get("pull"))
	}
	for name, on := range switchesOf(&o) {
		value, bad := queryBool(r, name)
		*on, err = value, cmp.Or(err, bad)
	}
	return o, invalid(err)
}
