package api

import (
	"net/http"
	"net/url"
	"strconv"

	"yoq/internal/app"
	"yoq/internal/engine"
)

// queryCount reads a parameter that is a whole number above 0.
func queryCount(r *http.Request, name string, otherwise int) (int, error) {
	text := r.URL.Query().Get(name)
	if text == "" {
		return otherwise, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return 0, failf(http.StatusBadRequest, "%s is %q; give a whole number above 0", name, clip(text))
	}
	return n, nil
}

// queryBool reads a parameter that is false unless it is given.
func queryBool(r *http.Request, name string) (bool, error) {
	query := r.URL.Query()
	value, err := strconv.ParseBool(query.Get(name))
	if err != nil && query.Has(name) {
		return false, failf(http.StatusBadRequest, "%s is %q; give true or false", name, clip(query.Get(name)))
	}
	return value, nil
}

func switchesOf(o *app.Options) map[string]*bool {
	return map[string]*bool{
		"no_deps": &o.Alone, "force_recreate": &o.Recreate, "no_recreate": &o.Keep,
		"skip_preflight": &o.SkipPreflight, "allow_sensitive_mount": &o.Sensitive, "service_mtls": &o.Identities,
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
	o.Only = query["only"]
	if query.Has("pull") {
		if o.Pull, err = engine.ParsePullPolicy(query.Get("pull")); err != nil {
			return o, invalid(err)
		}
	}
	for name, on := range switchesOf(&o) {
		if *on, err = queryBool(r, name); err != nil {
			return o, err
		}
	}
	return o, nil
}
