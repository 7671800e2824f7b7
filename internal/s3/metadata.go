package s3

import (
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	userPrefix   = "x-amz-meta-"
	maxUserBytes = 2 << 10
)

var standardFields = []string{"cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"}

// metadata is the headers that are kept with an object: lines of "name:value", with names in lower case.
type metadata string

func metadataOf(header http.Header) (metadata, error) {
	var lines []string
	var userBytes int
	for field, values := range header {
		field, value := strings.ToLower(field), strings.Join(values, ",")
		if name, ok := strings.CutPrefix(field, userPrefix); ok {
			userBytes += len(name) + len(value)
		} else if !slices.Contains(standardFields, field) {
			continue
		}
		if field == "content-encoding" { // aws-chunked was only how the body travelled.
			codings := slices.DeleteFunc(strings.Split(value, ","), func(c string) bool { return strings.TrimSpace(c) == "aws-chunked" })
			if value = strings.TrimSpace(strings.Join(codings, ",")); value == "" {
				continue
			}
		}
		// net/http has checked the headers, but not those that came in the query.
		if strings.ContainsFunc(field, func(r rune) bool { return r <= ' ' || r == ':' || r >= utf8.RuneSelf }) ||
			strings.ContainsFunc(value, func(r rune) bool { return isControl(r) && r != '\t' }) {
			return "", invalidArgument.errorf("%.80q cannot be a header; leave out control characters", field)
		}
		lines = append(lines, field+":"+value+"\n")
	}
	if userBytes > maxUserBytes {
		return "", metadataTooLarge.errorf("the x-amz-meta headers have %d bytes; the limit is %d", userBytes, maxUserBytes)
	}
	slices.Sort(lines)
	return metadata(strings.Join(lines, "")), nil
}

func (m metadata) writeTo(header http.Header) {
	header.Set("Content-Type", "application/octet-stream")
	for line := range strings.Lines(string(m)) {
		field, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ":")
		if strings.HasPrefix(field, userPrefix) {
			header[field] = []string{value} // SDKs hand the name on in the case that it arrives in.
		} else {
			header.Set(field, value)
		}
	}
}
