package router

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"net/http/httputil"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
)

// maxHead bounds a first line with its header, and a trailer.
const maxHead = 64 << 10

// A malformed message is refused with a status.
type malformed struct {
	status int
	why    string
}

func (m *malformed) Error() string { return m.why }

func bad(why string) error { return &malformed{http.StatusBadRequest, why} }

// A wireReader reads HTTP/1 messages.
type wireReader struct {
	*bufio.Reader
	scratch []byte
}

// lines reads up to an empty line. It makes one string, of which all that is parsed is a part.
func (w *wireReader) lines() (string, error) {
	text, start := w.scratch[:0], 0
	for {
		part, err := w.ReadSlice('\n')
		if len(text)+len(part) > maxHead {
			return "", &malformed{http.StatusRequestHeaderFieldsTooLarge, "the header is above 64 KiB"}
		}
		text = append(text, part...)
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		} else if err != nil {
			return "", err
		}
		if line := string(text[start:]); line == "\r\n" || line == "\n" {
			if cap(text) <= w.Size() {
				w.scratch = text
			}
			return string(text[:start]), nil
		}
		start = len(text)
	}
}

func cutLine(text string) (line, rest string) {
	line, rest, _ = strings.Cut(text, "\n")
	return strings.TrimSuffix(line, "\r"), rest
}

func trimSpace(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

func madeOf(s, punctuation string) bool {
	for i := range len(s) {
		if !alphanumeric(s[i]) && strings.IndexByte(punctuation, s[i]) < 0 {
			return false
		}
	}
	return true
}

func isToken(s string) bool { return s != "" && madeOf(s, "-!#$%&'*+.^_`|~") }

func isText(s string) bool {
	for i := range len(s) {
		if c := s[i]; c < ' ' && c != '\t' || c == 0x7f {
			return false
		}
	}
	return true
}

func parseFields(text string, h header) (header, error) {
	for text != "" {
		var line string
		line, text = cutLine(text)
		name, value, found := strings.Cut(line, ":")
		if !found || !isToken(name) || !isText(value) {
			return h, bad("a header line is malformed")
		}
		h = append(h, field{name, trimSpace(value)})
	}
	return h, nil
}

// hop is what a header says about its own connection.
type hop struct {
	length                int64
	chunked               bool
	connection, upgrade   string
	host                  string
	hosts                 int
	expect, te, h2Setting string
}

// splitHop takes those fields out of h, in place.
func splitHop(h header) (_ header, hop hop, _ error) {
	hop.length = unknownLength
	kept := h[:0]
	for _, f := range h {
		switch name := f.name; {
		case sameName(name, "Host"):
			hop.host = f.value
			hop.hosts++
		case sameName(name, "Content-Length"):
			n, err := strconv.ParseUint(f.value, 10, 63)
			if err != nil || hop.length != unknownLength && hop.length != int64(n) {
				return nil, hop, bad("Content-Length is not one number")
			}
			hop.length = int64(n)
		case sameName(name, "Transfer-Encoding"):
			if hop.chunked || !sameName(f.value, "chunked") {
				return nil, hop, &malformed{http.StatusNotImplemented, "the only Transfer-Encoding is chunked"}
			}
			hop.chunked = true
		case sameName(name, "Connection"):
			if hop.connection != "" {
				f.value += "," + hop.connection
			}
			hop.connection = f.value
			if len(f.value) > maxConnectionField {
				return nil, hop, bad("Connection is too long")
			}
		case sameName(name, "Upgrade"):
			hop.upgrade = f.value
		case sameName(name, "Expect"):
			hop.expect = f.value
		case sameName(name, "TE"):
			hop.te = f.value
		case sameName(name, "HTTP2-Settings"):
			hop.h2Setting = f.value
		case sameName(name, "Keep-Alive"), sameName(name, "Proxy-Connection"), sameName(name, "Proxy-Authorization"):
		default:
			kept = append(kept, f)
		}
	}
	if hop.chunked && hop.length != unknownLength {
		return nil, hop, bad("there is both a Content-Length and a Transfer-Encoding")
	}
	if hop.connection != "" && !sameName(hop.connection, "keep-alive") {
		kept = slices.DeleteFunc(kept, func(f field) bool { return listed(hop.connection, f.name) })
	}
	return kept, hop, nil
}

// maxConnectionField keeps the search for the fields that it names from being quadratic.
const maxConnectionField = 256

// persists reports whether another message may follow on the connection.
func (h hop) persists(version string) bool {
	if version == "HTTP/1.0" {
		return listed(h.connection, "keep-alive")
	}
	return h.connection == "" || !listed(h.connection, "close")
}

func isHTTP1(version string) bool { return version == "HTTP/1.1" || version == "HTTP/1.0" }

// A wireBody is framed by its length, by chunks, or by the end of the connection.
type wireBody struct {
	in       *wireReader
	left     int64
	chunks   io.Reader
	trailers header
	// ended is set once all of it has been read, which may be in another goroutine.
	ended atomic.Bool
}

func (b *wireBody) begin(in *wireReader, length int64, chunked bool) {
	b.in, b.left, b.chunks, b.trailers = in, length, nil, nil
	if chunked {
		b.chunks = httputil.NewChunkedReader(in.Reader)
	}
	b.ended.Store(length == 0)
}

func (b *wireBody) trailer() header { return b.trailers }

func (b *wireBody) Read(p []byte) (n int, err error) {
	switch {
	case b.ended.Load():
		return 0, io.EOF
	case b.chunks != nil:
		if n, err = b.chunks.Read(p); errors.Is(err, io.EOF) {
			err = b.readTrailer()
		}
	case b.left == unknownLength:
		n, err = b.in.Read(p)
	default:
		n, err = b.in.Read(p[:min(int64(len(p)), b.left)])
		if b.left -= int64(n); b.left == 0 {
			err = io.EOF
		} else if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
	}
	if errors.Is(err, io.EOF) {
		b.ended.Store(true)
	}
	return n, err
}

func (b *wireBody) readTrailer() error {
	text, err := b.in.lines()
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	if err == nil {
		b.trailers, err = parseFields(text, nil)
	}
	if err == nil {
		b.trailers, _, err = splitHop(b.trailers)
	}
	if err == nil {
		return io.EOF
	}
	return err
}

// A wireWriter writes HTTP/1.1 messages. An error shows when it is flushed.
type wireWriter struct{ *bufio.Writer }

func (w wireWriter) text(parts ...string) {
	for _, part := range parts {
		_, _ = w.WriteString(part)
	}
}

func (w wireWriter) number(n int64, base int) {
	_, _ = w.Write(strconv.AppendInt(w.AvailableBuffer(), n, base))
}

func (w wireWriter) fields(h header) {
	for _, f := range h {
		w.text(f.name, ": ", f.value, "\r\n")
	}
}

func (w wireWriter) length(n int64) {
	w.text("Content-Length: ")
	w.number(n, 10)
	w.text("\r\n")
}

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// A sourceError is the fault of the side that was being read.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

func fromSource(err error) bool {
	_, is := errors.AsType[sourceError](err)
	return is
}

// body passes each part on as it comes. It leaves the last to be flushed.
func (w wireWriter) body(from body, chunked bool) error {
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	for {
		n, err := from.Read(buffer[:])
		if chunked && n > 0 {
			w.number(int64(n), 16)
			w.text("\r\n")
		}
		_, _ = w.Write(buffer[:n])
		if chunked && n > 0 {
			w.text("\r\n")
		}
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return sourceError{err}
		}
		if err := w.Flush(); err != nil {
			return err
		}
	}
	if chunked {
		w.text("0\r\n")
		w.fields(slices.DeleteFunc(from.trailer(), forgeable))
		w.text("\r\n")
	}
	return nil
}
