package registry

import "yoq/internal/textfile"

const maxTextSize = 4 << 20

// readText returns a settings file or a certificate as clean UTF-8.
func readText(file string) ([]byte, error) {
	text, err := textfile.Read(file, maxTextSize)
	return []byte(text), err
}
