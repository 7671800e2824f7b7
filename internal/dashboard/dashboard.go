// Package dashboard holds the page that `yoq serve` shows a browser, and the
// form that stands in front of it.
//
// A browser sends no bearer token by itself, and a cookie would go to every
// port of localhost. So the refusal of a request for the page is a form, whose
// script fetches the page with the token and puts it in its own place. Both
// are whole documents under one policy, which lets them run only their own
// scripts, talk only to their own origin, and never turn a string into markup.
package dashboard

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"io"
	"net/http"
	"strings"
	"sync"
)

//go:embed page
var files embed.FS

// ServePage answers a request that had a good token.
func ServePage(w http.ResponseWriter) { serve(w, http.StatusOK, site().page) }

// ServeSignIn refuses a browser's request for the page.
func ServeSignIn(w http.ResponseWriter) { serve(w, http.StatusUnauthorized, site().signIn) }

func serve(w http.ResponseWriter, status int, document string) {
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Security-Policy", site().policy)
	h.Set("Cache-Control", "no-store")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, document) // The client has gone.
}

type documents struct{ page, signIn, policy string }

// A browser would fetch a linked file without the token, so everything is
// inline, and the page's scripts are joined into one scope.
var site = sync.OnceValue(func() documents {
	base, style := join("base.css"), join("base.css", "page.css")
	signIn := join("signin.js")
	script := join("types.js", "dom.js", "format.js", "client.js", "apps.js", "plots.js", "layout.js", "map.js", "logs.js", "main.js")
	return documents{
		page:   assemble(style, join("page.html"), script),
		signIn: assemble(base, join("signin.html"), signIn),
		policy: strings.Join([]string{
			"default-src 'none'",
			"script-src " + hash(signIn) + " " + hash(script),
			"style-src " + hash(base) + " " + hash(style),
			"connect-src 'self'",
			"img-src data:",
			"base-uri 'none'",
			"form-action 'none'",
			"frame-ancestors 'none'",
			"require-trusted-types-for 'script'",
			"trusted-types page",
		}, "; "),
	}
})

func assemble(style, body, script string) string {
	return join("head.html") + "<style>" + style + "</style>\n" + body + `<script type="module">` + script + "</script>\n"
}

func join(names ...string) string {
	var all strings.Builder
	for _, name := range names {
		text, err := files.ReadFile("page/" + name)
		if err != nil {
			panic(err) // It is embedded.
		}
		all.Write(text)
	}
	// A browser does the same before it hashes, and a checkout may have CRLF.
	return strings.ReplaceAll(all.String(), "\r\n", "\n")
}

func hash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
