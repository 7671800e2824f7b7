package api

import (
	"fmt"
	"slices"
	"strings"
)

// A Scope is "*", or a resource and a level such as "apps:read".
type Scope string

const (
	// everything is what api_token has.
	everything Scope = "*"
	// public marks a route that needs no token. It is not the zero value, so no route is open by oversight.
	public Scope = "public"
)

// Resources lists what scopes are about.
func Resources() []string {
	return strings.Fields("apps secrets policies certificates audit status services cluster agents containers images s3")
}

// ParseScope checks a scope that a user wrote.
func ParseScope(text string) (Scope, error) {
	resource, level, _ := strings.Cut(text, ":")
	switch scope := Scope(text); {
	case scope == everything || scope == "cluster:admin":
	case !slices.Contains(Resources(), resource):
		return "", fmt.Errorf("bad scope %q; write * or RESOURCE:LEVEL, with one of %s", text, strings.Join(Resources(), ", "))
	case level != "read" && level != "write" && level != "*":
		return "", fmt.Errorf("bad scope %q; write %[2]s:read, %[2]s:write or %[2]s:*", text, resource)
	}
	return Scope(text), nil
}

// grants reports whether one who has s may do what needs another scope.
func (s Scope) grants(needed Scope) bool {
	levels := []string{"read", "write", "admin", "*"} // Each includes those before it.
	resource, level, _ := strings.Cut(string(s), ":")
	neededResource, neededLevel, _ := strings.Cut(string(needed), ":")
	least := slices.Index(levels, neededLevel)
	return s == everything || resource == neededResource && least >= 0 && slices.Index(levels, level) >= least
}
