package s3

import (
	"bytes"
	"encoding/xml"
	"io"
	"net/http"
	"strconv"
	"time"
)

const (
	namespace = "http://s3.amazonaws.com/doc/2006-03-01/"

	// The longest list of parts or keys fits both. The decoder's memory grows with the markup.
	maxXMLBytes  = 8 << 20
	maxXMLMarkup = 200_000
)

// reply answers 200 with a document.
func reply[T any](r *request, root string, document T) error {
	return writeXML(r.w, http.StatusOK, xml.Name{Space: namespace, Local: root}, document)
}

// writeXML does not count a client that has left as a failure: the work is done.
func writeXML[T any](w http.ResponseWriter, status int, root xml.Name, document T) error {
	text := bytes.NewBufferString(xml.Header)
	if err := xml.NewEncoder(text).EncodeElement(document, xml.StartElement{Name: root}); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/xml")
	w.Header().Set("Content-Length", strconv.Itoa(text.Len()))
	w.WriteHeader(status)
	_, _ = text.WriteTo(w)
	return nil
}

// decode reads a body to its end, where its digests are checked, before it parses any.
func decode[T any](body io.Reader) (document T, err error) {
	text, err := io.ReadAll(io.LimitReader(body, maxXMLBytes+1))
	if err != nil {
		return document, err
	}
	if len(text) > maxXMLBytes || bytes.Count(text, []byte("<"))+bytes.Count(text, []byte("=")) > maxXMLMarkup {
		return document, malformedXML.errorf("the XML is over the limit of 8 MiB or 200,000 tags; split the request")
	}
	if err := xml.Unmarshal(text, &document); err != nil {
		return document, malformedXML.errorf("the body is not the XML that this operation takes: %.200s", err.Error())
	}
	return document, nil
}

// A timestamp is Unix nanoseconds.
type timestamp int64

func now() timestamp { return timestamp(time.Now().UnixNano()) }

func (t timestamp) time() time.Time { return time.Unix(0, int64(t)).UTC() }

func (t timestamp) MarshalText() ([]byte, error) {
	return t.time().AppendFormat(nil, "2006-01-02T15:04:05.000Z"), nil
}

type owner struct{ ID, DisplayName string }

// theOwner owns everything: the gateway has no accounts.
var theOwner = owner{"yoq", "yoq"}

const storageClass = "STANDARD"
