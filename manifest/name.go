package manifest

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"strings"
)

// AppName makes an app's name from any text, such as the name of a directory.
func AppName(text string) string {
	name := strings.Join(strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return !isWordRune(r) && r != '-' }), "-")
	name = strings.TrimLeft(name, "-_")
	name = strings.TrimRight(name[:min(len(name), 63)], "-_")
	// Names in other scripts must still differ.
	return cmp.Or(name, fmt.Sprintf("app-%08x", crc32.ChecksumIEEE([]byte(text))))
}

func isWordRune(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '_'
}

// madeOf reports whether s is not empty, and has only letters, digits, underscores and punctuation.
func madeOf(s, punctuation string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return !isWordRune(r) && !strings.ContainsRune(punctuation, r) })
}
