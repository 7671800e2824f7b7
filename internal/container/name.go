package container

import (
	"fmt"
	"strings"
)

// CheckName refuses a name that could not serve as a DNS label.
func CheckName(name string) error {
	if mended := strings.NewReplacer("_", "-", ".", "-").Replace(name); mended != name && isLabel(mended, "-") {
		return fmt.Errorf("bad name %q; it is also a DNS label, so use letters, digits and inner hyphens, as in %s", name, mended)
	}
	if !isLabel(name, "-") {
		return fmt.Errorf("bad name %q; use 1 to 63 letters, digits and inner hyphens", name)
	}
	return nil
}

// CheckName refuses a name that the container cannot have. An app's may be any
// DNS name, as Compose files often ask for underscores.
func (c Config) CheckName(name string) error {
	if c.Role != nil && isDomain(name) {
		return nil
	}
	return CheckName(name)
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

func consistsOf(s, punctuation string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return !isAlphanumeric(r) && !strings.ContainsRune(punctuation, r) })
}

func isLabel(s, punctuation string) bool {
	return s != "" && len(s) <= 63 && s[0] != '-' && s[len(s)-1] != '-' && consistsOf(s, punctuation)
}

func isDomain(s string) bool {
	for label := range strings.SplitSeq(s, ".") {
		if !isLabel(label, "-_") {
			return false
		}
	}
	return len(s) <= 253
}
