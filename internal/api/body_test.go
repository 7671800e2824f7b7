package api

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"yoq/internal/engine"
)

type blanks struct{}

func (blanks) Read(p []byte) (int, error) { return copy(p, bytes.Repeat([]byte{' '}, len(p))), nil }

func TestABodyMayHave256MiB(t *testing.T) {
	f := newFixture(t)
	const start, end = `{"name": "db",`, `"value": "a  \"  b\\"}`
	for size, want := range map[int]int{256 << 20: http.StatusOK, 256<<20 + 1: http.StatusRequestEntityTooLarge} {
		body := io.MultiReader(strings.NewReader(start), io.LimitReader(blanks{}, int64(size-len(start+end))), strings.NewReader(end))
		r, w := httptest.NewRequest(http.MethodPost, "/v1/secrets", body), httptest.NewRecorder()
		r.Header.Set("Authorization", "Bearer "+f.token)
		f.ServeHTTP(w, r)
		if w.Code != want {
			t.Errorf("%d bytes gave %d %s", size, w.Code, w.Body)
		}
	}
	if stored, err := f.engine.Secret(t.Context(), "db"); err != nil || string(stored) != `a  "  b\` {
		t.Errorf("stored %q, %v", stored, err)
	}
}

func TestCompactKeepsTheMeaning(t *testing.T) {
	for text, want := range map[string]string{
		" {\r\n\t\"a\" : [ 1 , true ] } ": `{"a":[1,true]}`,
		`[ " \\" , " \" " ]`:              `[" \\"," \" "]`,
		"[1 \n 2, tr  ue]":                "[1 2,tr ue]",
	} {
		if got, err := compact(strings.NewReader(text)); err != nil || string(got) != want {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
	}
}

func TestContentOverItsOwnLimitIs413(t *testing.T) {
	f := newFixture(t)
	large := strings.Repeat("x", engine.MaxConfigSize)
	f.expect(f.token, "PUT", "/v1/configs/a", large, 200, "")
	f.expect(f.token, "PUT", "/v1/configs/a", large+"x", 413, "1 MiB")
	f.expect(f.token, "POST", "/v1/secrets", `{"name": "a", "value": "x`+large+`"}`, 413, "1 MiB")
}
