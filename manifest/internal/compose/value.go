package compose

import (
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/compose-spec/compose-go/v2/override"
	"github.com/compose-spec/compose-go/v2/types"
)

// readDocument checks a document's values and interpolates them.
func (p *Project) readDocument(document *node, env types.Mapping) model {
	m := model{}
	sections := fieldsOf(reflect.TypeFor[types.Project]())
	for _, section := range document.children {
		switch _, known := sections[section.key]; {
		case section.key == "name", section.key == "include", strings.HasPrefix(section.key, "x-"):
		case section.key == "version":
			p.warnAt(section.at, "version is obsolete and has no effect; remove it")
		case !known:
			p.warnOfUnknownKey(section, append(slices.Sorted(maps.Keys(sections)), "include"))
		case section.kind == null:
		case honoured()[section.key] == nil:
			p.warnAt(section.at, "%s: not supported, so %s", section.key, consequence(section.key, ""))
		case section.kind != mapping:
			p.errorAt(section.at, "%s: this is not a mapping; write each name, a colon, and its settings beneath", section.key)
			p.Partial = true
		default:
			for _, n := range section.children {
				if n.reset {
					continue
				}
				if n.key == "" || strings.Trim(n.key, wordCharacters+".-") != "" {
					p.errorAt(n.at, "%s: bad name %.80q; use letters, digits, dots, hyphens and underscores", section.key, n.key)
					continue
				}
				r := valueReader{Project: p, env: env}
				value, _ := r.value(n, sections[section.key].Type.Elem(), Path{section.key, n.key})
				d := &definition{map[string]any{}, []*node{n}, env, r.failed}
				if entries, ok := value.(map[string]any); ok {
					d.value = entries
				}
				m[id{section.key, n.key}] = d
			}
		}
	}
	return m
}

func (p *Project) warnOfUnknownKey(n *node, known []string) {
	p.warnAt(n.at, "unknown key %.80q is ignored; %s", n.key, p.Suggest(n.key, known, "remove it, or start it with x-"))
}

// valueReader turns nodes into the plain values that compose-go works on, led by the types that they will end in.
type valueReader struct {
	*Project
	env    types.Mapping
	failed bool
}

func (r *valueReader) value(n *node, t reflect.Type, at Path) (value any, ok bool) {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if r.used.exceeded() || n.kind == scalar && !r.interpolate(n, r.env) {
		r.failed = true
		return nil, false
	}
	text := reflect.TypeFor[string]()
	// A doubtful value is in a short form or has a syntax, of which only compose-go can judge.
	doubtful := decodesItself(t) || isItem(at) && t.Kind() == reflect.Struct
	switch {
	case n.kind == null && !isItem(at):
		return nil, true
	case n.kind == mapping && t.Kind() == reflect.Struct:
		value = r.fields(n, t, at)
	case n.kind == mapping && t == reflect.TypeFor[types.External]():
		value, doubtful = r.fields(n, reflect.TypeFor[struct{ Name string }](), at), true
	case n.kind == mapping && t.Kind() == reflect.Map:
		value = r.entries(n, t.Elem(), at)
	case n.kind == mapping && t == reflect.TypeFor[types.SSHConfig]():
		value = r.entries(n, text, at)
	case n.kind == sequence && (t.Kind() == reflect.Map || t == reflect.TypeFor[types.SSHConfig]()):
		value, doubtful = r.items(n, text, at), true
	case n.kind == sequence && t.Kind() == reflect.Slice:
		value = r.items(n, t.Elem(), at)
	case n.kind == scalar:
		if value, ok = parseScalar(n, t); !ok {
			return r.refuse(n, t, at, nil)
		}
		doubtful = doubtful || slices.Contains([]reflect.Kind{reflect.Struct, reflect.Map, reflect.Slice}, t.Kind())
	default:
		return r.refuse(n, t, at, nil)
	}
	if doubtful {
		if err := r.try(n, value, t, at); err != nil {
			return r.refuse(n, t, at, err)
		}
	}
	if n.kind == scalar && t == reflect.TypeFor[types.ServiceVolumeConfig]() {
		r.warnOfVolumeOptions(n, at)
	}
	return value, true
}

func isItem(at Path) bool { return strings.HasPrefix(at[len(at)-1], itemMark) }

// try has compose-go read a document that holds nothing but one value.
func (r *valueReader) try(n *node, value any, t reflect.Type, at Path) error {
	return guard(func() error {
		if decodesItself(t) && t != reflect.TypeFor[types.SSHConfig]() { // which must be made canonical first
			return decode(value, reflect.New(t).Interface())
		}
		if t == reflect.TypeFor[types.ServicePortConfig]() && n.kind == scalar {
			ports, err := types.ParsePortConfig(n.text)
			r.spend(n.at, cost{portCost * len(ports), 0})
			return err
		}
		document, err := run(at, clone(value), canonical)
		if err != nil {
			return err
		}
		if isItem(at) { // Only a whole one has the keys that these need.
			if document, err = run(nil, document, override.EnforceUnicity, inDir("/")); err != nil {
				return err
			}
		}
		return decode(document, new(types.Project))
	})
}

func (r *valueReader) refuse(n *node, t reflect.Type, at Path, cause error) (any, bool) {
	what := map[kind]string{null: "an empty value", sequence: "this list", mapping: "this mapping"}[n.kind]
	if n.kind == scalar {
		what = strconv.Quote(n.text[:min(len(n.text), 80)])
	}
	because := ""
	if cause != nil && !namesGoTypes(cause) {
		because = " (" + rootCause(cause) + ")"
	}
	r.errorAt(n.at, "%s: %s is not valid%s; write %s", at, what, because, syntax(t))
	r.failed = true
	return nil, false
}

// namesGoTypes tells the errors that would not help a user.
func namesGoTypes(err error) bool {
	signs := []string{"wrong type", "invalid type", "value type", "got "}
	return slices.ContainsFunc(signs, func(sign string) bool { return strings.Contains(err.Error(), sign) })
}

func (r *valueReader) fields(n *node, t reflect.Type, at Path) map[string]any {
	fields, known := map[string]any{}, fieldsOf(t)
	for _, child := range n.children {
		if child.key == "x-develop" && n.child("develop") == nil && t == reflect.TypeFor[types.ServiceConfig]() {
			child.key = "develop"
		}
		field, isKnown := known[child.key]
		switch {
		case child.reset, strings.HasPrefix(child.key, "x-"):
		case !isKnown:
			r.warnOfUnknownKey(child, slices.Sorted(maps.Keys(known)))
		case child.kind == null && field.Type != reflect.TypeFor[types.ShellCommand](): // A null command undoes an earlier one.
		default:
			if value, ok := r.value(child, field.Type, at.Key(child.key)); ok {
				fields[child.key] = value
			}
		}
	}
	return fields
}

func (r *valueReader) entries(n *node, t reflect.Type, at Path) map[string]any {
	entries := map[string]any{}
	for _, child := range n.children {
		if value, ok := r.value(child, t, at.Key(child.key)); ok && !child.reset {
			if value == nil && t.Kind() == reflect.Struct {
				value = map[string]any{}
			}
			entries[child.key] = value
		}
	}
	return entries
}

func (r *valueReader) items(n *node, t reflect.Type, at Path) []any {
	items := []any{}
	for _, child := range n.children {
		if child.reset {
			continue
		}
		if value, ok := r.value(child, t, at.Item("")); ok {
			items = append(items, value)
		}
	}
	return items
}

// warnOfVolumeOptions names what compose-go drops, which may be a misspelt "ro".
func (r *valueReader) warnOfVolumeOptions(n *node, at Path) {
	known := strings.Fields("ro rw nocopy z Z cached delegated consistent private rprivate shared rshared slave rslave")
	if parts := strings.Split(n.text, ":"); len(parts) == 3 && len(parts[0]) > 1 {
		for option := range strings.SplitSeq(parts[2], ",") {
			if !slices.Contains(known, option) {
				r.warnAt(n.at, "%s: unknown option %.80q is ignored; %s", at, option, r.Suggest(option, known, "use ro, rw or nocopy"))
			}
		}
	}
}
