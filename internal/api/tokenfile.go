package api

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"yoq/internal/atomicfile"
	"yoq/internal/lock"
	"yoq/internal/textfile"
)

// tokenFile holds the token that may do everything, and is its name in the audit log.
const tokenFile = "api_token"

// ensureToken returns a state directory's api_token, and makes one if there is none.
func ensureToken(home string) (string, error) {
	held, err := lock.Dir(home) // Two servers that start at once must agree.
	if err != nil {
		return "", err
	}
	defer held.Close()
	token, err := ReadToken(home)
	if errors.Is(err, fs.ErrNotExist) {
		token = newToken()
		err = WriteToken(home, token)
	}
	return token, err
}

// ParseToken checks an API token that a user gave, and never quotes it.
func ParseToken(text string) (string, error) {
	if !wellFormed(text) {
		return "", errors.New("the API token is not 64 lowercase hex digits; make one with `openssl rand -hex 32`")
	}
	return text, nil
}

// WriteToken replaces a state directory's api_token.
func WriteToken(home, token string) error {
	return atomicfile.Replace(filepath.Join(home, tokenFile), func(w io.Writer) error {
		_, err := io.WriteString(w, token)
		return err
	})
}

// ReadToken returns a state directory's api_token. If there is none, the error is [fs.ErrNotExist].
func ReadToken(home string) (string, error) {
	path := filepath.Join(home, tokenFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(textfile.Decode(data))
	if !wellFormed(token) {
		return "", fmt.Errorf("%s is not 64 lowercase hex digits; remove it, and a new one will be made", path)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 == 0 {
		return token, err
	}
	return token, os.Chmod(path, 0o600)
}
