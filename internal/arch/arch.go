// Package arch gives each of the processors that images name one spelling.
package arch

// Normalize returns Go's name for an architecture, and drops the variant that it means when none is given.
func Normalize(arch, variant string) (string, string) {
	switch arch {
	case "x86_64", "x86-64":
		arch = "amd64"
	case "aarch64":
		arch = "arm64"
	case "i386":
		arch = "386"
	}
	if (arch == "amd64" && variant == "v1") || (arch == "arm64" && variant == "v8") || (arch == "arm" && variant == "v7") {
		variant = ""
	}
	return arch, variant
}
