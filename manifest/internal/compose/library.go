package compose

import (
	"errors"
	"reflect"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/transform"
	"github.com/go-viper/mapstructure/v2"
)

var errShape = errors.New("a value has the wrong type")

// guard calls a parser. compose-go's assert the types of values, trusting its schema to have gone before.
func guard(f func() error) (err error) {
	defer func() {
		if recover() != nil {
			err = errShape
		}
	}()
	return f()
}

// attempt blames a definition for what its values, each sound alone, do together.
func (p *Project) attempt(d *definition, f func() error) {
	if err := guard(f); err != nil {
		if !d.damaged {
			p.errorAt(d.at(), "%s; check this definition against what it overrides or extends", rootCause(err))
		}
		d.damaged = true
	}
}

func rootCause(err error) string {
	if field, ok := errors.AsType[*mapstructure.DecodeError](err); ok {
		return rootCause(field.Unwrap())
	}
	return strings.Join(strings.Fields(err.Error()), " ")
}

// step is one of compose-go's passes over a whole document.
type step = func(document map[string]any) (map[string]any, error)

func canonical(document map[string]any) (map[string]any, error) {
	return transform.Canonical(document, false)
}

// run takes a value through steps, as the only one in a document.
func run(at Path, value any, steps ...step) (map[string]any, error) {
	for _, key := range slices.Backward(at) {
		if strings.HasPrefix(key, itemMark) {
			value = []any{value}
		} else {
			value = map[string]any{key: value}
		}
	}
	document := value.(map[string]any)
	for _, step := range steps {
		var err error
		if document, err = step(document); err != nil {
			return nil, err
		}
	}
	return document, nil
}

func (p *Project) rewrite(id id, d *definition, steps ...step) {
	if p.used.exceeded() {
		d.value, d.damaged = map[string]any{}, true
		return
	}
	p.attempt(d, func() error {
		document, err := run(Path{id.section, id.name}, d.value, steps...)
		if err == nil {
			d.value = document[id.section].(map[string]any)[id.name].(map[string]any)
		}
		return err
	})
}

// selfDecoder is a type of compose-go's with a syntax of its own.
type selfDecoder interface{ DecodeMapstructure(value any) error }

func decodesItself(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[selfDecoder]())
}

func decode(value, into any) error {
	decoder, err := mapstructure.NewDecoder(&mapstructure.DecoderConfig{
		Result: into, TagName: "yaml", Squash: true,
		DecodeHook: func(from, to reflect.Value) (any, error) {
			if !decodesItself(to.Type()) {
				return from.Interface(), nil
			}
			decoded := reflect.New(to.Type())
			err := decoded.Interface().(selfDecoder).DecodeMapstructure(from.Interface())
			return decoded.Elem().Interface(), err
		},
	})
	if err != nil {
		return err
	}
	return decoder.Decode(value)
}

// children returns what is in a list or mapping.
func children(value any) []any {
	list, _ := value.([]any)
	if entries, ok := value.(map[string]any); ok {
		for _, entry := range entries {
			list = append(list, entry)
		}
	}
	return list
}

func size(value any) cost {
	text, _ := value.(string)
	total := cost{1, len(text)}
	for _, child := range children(value) {
		c := size(child)
		total = cost{total.values + c.values, total.bytes + c.bytes}
	}
	return total
}

func longestList(value any) int {
	list, _ := value.([]any)
	longest := len(list)
	for _, child := range children(value) {
		longest = max(longest, longestList(child))
	}
	return longest
}

func clone(value any) any {
	switch value := value.(type) {
	case []any:
		list := make([]any, len(value))
		for i, item := range value {
			list[i] = clone(item)
		}
		return list
	case map[string]any:
		entries := make(map[string]any, len(value))
		for key, entry := range value {
			entries[key] = clone(entry)
		}
		return entries
	}
	return value
}
