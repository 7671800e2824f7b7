package compose

import (
	"cmp"
	"reflect"
	"strconv"
	"strings"
	"sync"

	"github.com/compose-spec/compose-go/v2/types"
)

const wordCharacters = "_0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

var fieldCache sync.Map // of fieldsOf

// fieldsOf returns the fields of one of compose-go's structs by their keys.
func fieldsOf(t reflect.Type) map[string]reflect.StructField {
	if fields, ok := fieldCache.Load(t); ok {
		return fields.(map[string]reflect.StructField)
	}
	fields := map[string]reflect.StructField{}
	for _, field := range reflect.VisibleFields(t) {
		key, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		if field.IsExported() && !field.Anonymous && field.Name != "Extensions" && key != "-" {
			fields[cmp.Or(key, strings.ToLower(field.Name))] = field
		}
	}
	// These hold what compose-go has worked out, and are not keys.
	switch t {
	case reflect.TypeFor[types.ServiceConfig]():
		delete(fields, "name")
	case reflect.TypeFor[types.UlimitsConfig]():
		delete(fields, "single")
	case reflect.TypeFor[types.SecretConfig]():
		delete(fields, "content")
	}
	fieldCache.Store(t, fields)
	return fields
}

// parseScalar returns the number or boolean that t needs, and for any other type the text.
func parseScalar(n *node, t reflect.Type) (value any, ok bool) {
	zero := reflect.Zero(t)
	switch {
	case t == reflect.TypeFor[types.UlimitsConfig](), t == reflect.TypeFor[types.FileMode]() && n.number:
		return parseScalar(n, reflect.TypeFor[int]())
	case t == reflect.TypeFor[[]types.DeviceRequest]():
		return n.text, n.text == "all"
	case decodesItself(t):
		return n.text, true
	case t.Kind() == reflect.Bool:
		return parseBool(n.text)
	case zero.CanInt(), zero.CanUint():
		i, err := strconv.ParseInt(n.text, 0, 0)
		fits := zero.CanInt() && !zero.OverflowInt(i) || zero.CanUint() && i >= 0 && !zero.OverflowUint(uint64(i))
		return int(i), err == nil && fits
	case zero.CanFloat():
		f, err := strconv.ParseFloat(n.text, 64)
		return f, err == nil
	}
	return n.text, true
}

func parseBool(s string) (value, ok bool) {
	switch strings.ToLower(s) {
	case "true", "yes", "y", "on", "1":
		return true, true
	case "false", "no", "n", "off", "0":
		return false, true
	}
	return false, false
}

// syntax says how a value of a type is written.
func syntax(t reflect.Type) string {
	switch reflect.Zero(t).Interface().(type) {
	case types.Duration:
		return "a duration with units, as in 1m30s"
	case types.UnitBytes:
		return "bytes, or a number with k, m or g, as in 512m"
	case types.FileMode:
		return "an octal mode, as in 0440"
	case types.DeviceCount:
		return "a number, or all"
	case types.ShellCommand:
		return "a list of words, or a command line with its quotes closed"
	case types.StringList, types.HealthCheckTest:
		return "text, or a list"
	case types.Mapping, types.MappingWithEquals, types.Labels:
		return "a mapping, or a list of NAME=value"
	case types.HostsList:
		return "a mapping, or a list of name=address"
	case types.ServicePortConfig:
		return `"[[address:]host:]container[/udp]", or a mapping with a target`
	case types.ServiceVolumeConfig:
		return "[source:]target[:ro], or a mapping with type, source and target"
	case types.DeviceMapping:
		return "/dev/name[:/dev/name], or a mapping with source and target"
	case types.EnvFile:
		return "a path, or a mapping with one"
	case types.UlimitsConfig:
		return "a number, or a mapping with soft and hard"
	case types.BuildConfig:
		return "a directory, or a mapping with a context"
	case types.ServiceSecretConfig, types.ServiceConfigObjConfig:
		return "a name, or a mapping with a source"
	case types.DependsOnConfig, map[string]*types.ServiceNetworkConfig:
		return "a list of names, or a mapping"
	case []types.DeviceRequest:
		return "a list of requests"
	}
	switch zero := reflect.Zero(t); {
	case t.Kind() == reflect.Bool:
		return "true or false"
	case zero.CanUint():
		return "a whole number, 0 or more"
	case zero.CanInt():
		return "a whole number"
	case zero.CanFloat():
		return "a number"
	case t.Kind() == reflect.String:
		return `text, in quotes if it holds ": " or starts with [ or {`
	case t.Kind() == reflect.Slice:
		return "a list, with - before each item"
	}
	return "a mapping, with key: value on each line"
}
