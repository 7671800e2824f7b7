package manifest

import _ "embed"

//go:embed schema.json
var schema string

// Schema returns the JSON Schema of a manifest, for editors.
func Schema() string { return schema }
