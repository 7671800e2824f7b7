package s3

import (
	"encoding/xml"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// A client talks to a gateway of its own that has the bucket "box", and is taken to have signed.
type client struct {
	*Gateway
	t *testing.T
}

func newClient(t *testing.T) client {
	c := client{New(t.TempDir(), slog.New(slog.DiscardHandler)), t}
	t.Cleanup(func() { check(t, c.Close()) })
	c.do("PUT", "/box", "")
	return c
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRequest(method, target, body string, headers ...string) *http.Request {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	for _, line := range headers {
		field, value, _ := strings.Cut(line, ": ")
		r.Header.Add(field, value)
	}
	return r
}

func (c client) try(method, target, body string, headers ...string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	c.ServeSigned(w, newRequest(method, target, body, headers...), nil)
	return w
}

func (c client) do(method, target, body string, headers ...string) *httptest.ResponseRecorder {
	c.t.Helper()
	w := c.try(method, target, body, headers...)
	if w.Code/100 != 2 {
		c.t.Fatalf("%s %s: %d %s", method, target, w.Code, w.Body)
	}
	return w
}

func (c client) refused(want code, method, target, body string, headers ...string) {
	c.t.Helper()
	if w := c.try(method, target, body, headers...); w.Code != want.status || !strings.Contains(w.Body.String(), "<Code>"+want.name+"<") {
		c.t.Errorf("%s %.60s %q: %d %s; want %s", method, target, headers, w.Code, w.Body, want.name)
	}
}

func (c client) holds(target, want string, headers ...string) {
	c.t.Helper()
	if got := c.do("GET", target, "", headers...).Body.String(); got != want {
		c.t.Errorf("%s %q has %.80q, not %.80q", target, headers, got, want)
	}
}

func decoded[T any](t *testing.T, w *httptest.ResponseRecorder) (v T) {
	t.Helper()
	check(t, xml.Unmarshal(w.Body.Bytes(), &v))
	return v
}

// expectFiles sweeps, and counts the files of content that are left.
func (c client) expectFiles(want int) {
	c.t.Helper()
	check(c.t, c.store.sweep(c.t.Context()))
	var found []string
	for _, dir := range []string{c.store.files.incomingDir(), c.store.files.dataDir()} {
		check(c.t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				found = append(found, path)
			}
			return err
		}))
	}
	if len(found) != want {
		c.t.Errorf("the store has %q; want %d files", found, want)
	}
}

func TestKeysAreNoPaths(t *testing.T) {
	c := newClient(t)
	keys := []string{"a", "a/b", "a/", "a//b", "a/./b", ".", "...", "..a", "A", "a b+c%20&?#", "<é\u202e>", strings.Repeat("k", maxKeyBytes)}
	for _, key := range keys {
		c.do("PUT", "/box/"+escapePath(key), key)
	}
	for _, key := range keys {
		c.holds("/box/"+escapePath(key), key)
	}
	c.do("PUT", "/other", "")
	c.do("PUT", "/other/secret", "hidden")
	for _, key := range []string{"..", "../other/secret", "a/../../other/secret", "/etc/passwd", `..\x`, "a\x00", "a\n", "\xff", strings.Repeat("k", maxKeyBytes+1)} {
		c.refused(invalidKey, "PUT", "/box/"+escape(key), "x")
		c.refused(invalidKey, "GET", "/box/"+escape(key), "")
		c.refused(invalidKey, "PUT", "/box/copy", "", copySource+": box/"+escape(key))
	}
	for _, bucket := range []string{"..", "ab", ".abc", "a%20b", strings.Repeat("b", 64)} {
		c.refused(invalidBucketName, "PUT", "/"+bucket, "")
	}
	c.expectFiles(len(keys) + 1)
}

func TestBuckets(t *testing.T) {
	c := newClient(t)
	c.refused(bucketExists, "PUT", "/box", "")
	c.refused(noSuchBucket, "PUT", "/none/key", "x")
	c.do("PUT", "/box/key", "x")
	c.refused(bucketNotEmpty, "DELETE", "/box", "")
	c.refused(notImplemented, "PUT", "/box?acl", "")
	c.refused(notImplemented, "PUT", "/box/key", "y", "X-Amz-Server-Side-Encryption: AES256")
	c.do("DELETE", "/box/key", "")
	c.do("DELETE", "/box", "")
	c.refused(noSuchBucket, "GET", "/box", "")
	c.expectFiles(0)
}

func TestMetadataAndCopies(t *testing.T) {
	c := newClient(t)
	c.do("PUT", "/box/first", "content", "Content-Type: text/html", "X-Amz-Meta-Colour: red")
	c.do("PUT", "/box/second", "", copySource+": /box/first")
	c.do("PUT", "/box/third", "", copySource+": box/first", "X-Amz-Metadata-Directive: REPLACE", "X-Amz-Meta-Colour: blue")
	c.do("PUT", "/box/first", "other")
	for key, want := range map[string]string{"first": "application/octet-stream []", "second": "text/html [red]", "third": "application/octet-stream [blue]"} {
		header := c.do("HEAD", "/box/"+key, "").Header()
		if got := fmt.Sprint(header.Get("Content-Type"), " ", map[string][]string(header)[userPrefix+"colour"]); got != want {
			t.Errorf("%s has %s, not %s", key, got, want)
		}
		if !strings.HasPrefix(header.Get("Content-Security-Policy"), "sandbox") {
			t.Errorf("%s could run scripts", key)
		}
	}
	c.holds("/box/third", "content")
	c.expectFiles(2)
	c.refused(metadataTooLarge, "PUT", "/box/big", "", "X-Amz-Meta-A: "+strings.Repeat("x", maxUserBytes))
	c.refused(invalidArgument, "PUT", "/box/split?x-amz-meta-a=1%0D%0ASet-Cookie:x", "")

	result := decoded[struct{ Deleted, Error []struct{ Key string } }](t, c.do("POST", "/box?delete",
		"<Delete><Object><Key>second</Key></Object><Object><Key>../x</Key></Object><Object><Key>third</Key></Object><Object><Key>absent</Key></Object></Delete>"))
	if got := fmt.Sprint(result); got != "{[{second} {third} {absent}] [{../x}]}" {
		t.Errorf("the batch gave %s", got)
	}
	c.expectFiles(1)
}

func TestAFailedWriteLeavesTheOldObject(t *testing.T) {
	c := newClient(t)
	c.do("PUT", "/box/key", "old")
	c.refused(badDigest, "PUT", "/box/key", "new", "Content-MD5: 1B2M2Y8AsgTpgAmY7PhCfg==")
	c.refused(badDigest, "PUT", "/box/key", "new", "X-Amz-Checksum-Crc32: AAAAAA==")
	c.refused(payloadMismatch, "PUT", "/box/key", "new", contentSHA256+": "+hexSHA256("other"))
	c.refused(incompleteBody, "PUT", "/box/key", "3\r\nne", contentSHA256+": "+unsignedWithTrailer, "X-Amz-Decoded-Content-Length: 3")
	c.refused(preconditionFailed, "PUT", "/box/key", "new", "If-None-Match: *")
	c.refused(preconditionFailed, "PUT", "/box/key", "new", `If-Match: "0"`)
	c.holds("/box/key", "old")
	c.expectFiles(1)
}

func TestAReaderKeepsWhatItBeganWith(t *testing.T) {
	c := newClient(t)
	c.do("PUT", "/box/key", "old")
	o, err := c.store.openObject(name{"box", "key"})
	check(t, err)
	c.do("PUT", "/box/key", "new")
	c.expectFiles(2)
	var got strings.Builder
	body := o.read(t.Context(), span{0, o.size})
	_, err = stream(&got, body)
	if check(t, err); got.String() != "old" {
		t.Errorf("read %q", got.String())
	}
	body.Close()
	o.close()
	c.expectFiles(1)
}

func TestMultipart(t *testing.T) {
	c := newClient(t)
	begin := func() string {
		return "/box/key?uploadId=" + decoded[struct{ UploadId string }](t, c.do("POST", "/box/key?uploads", "", checksumAlgorithmField+": CRC64NVME")).UploadId
	}
	c.do("PUT", "/box/source", "..6789..")
	upload, listed := begin(), map[int]string{}
	for number, text := range map[int]string{1: "123", 2: "unused", 5: "45"} {
		c.do("PUT", fmt.Sprint(upload, "&partNumber=", number), "replaced")
		header := map[string][]string(c.do("PUT", fmt.Sprint(upload, "&partNumber=", number), text).Header())
		listed[number] = header["ETag"][0]
	}
	listed[9] = decoded[struct{ ETag string }](t, c.do("PUT", upload+"&partNumber=9", "", copySource+": box/source", copySource+"-Range: bytes=2-5")).ETag
	list := func(numbers ...int) (body string) {
		for _, n := range numbers {
			body += fmt.Sprintf("<Part><PartNumber>%d</PartNumber><ETag>%s</ETag></Part>", n, listed[n])
		}
		return "<CompleteMultipartUpload>" + body + "</CompleteMultipartUpload>"
	}
	c.refused(noSuchKey, "GET", "/box/key", "")
	c.refused(invalidPartOrder, "POST", upload, list(5, 1))
	c.refused(invalidPart, "POST", upload, list(1, 3))
	c.refused(noSuchUpload, "POST", strings.Replace(upload, "key", "another", 1), list(1))
	c.do("POST", upload, list(1, 5, 9), checksumPrefix+"Crc64nvme: rosUhgp5mIg=") // the check value of that CRC
	const whole = "123456789"
	for first := range whole {
		for last := first; last < len(whole); last++ {
			c.holds("/box/key", whole[first:last+1], fmt.Sprintf("Range: bytes=%d-%d", first, last))
		}
	}
	c.holds("/box/key?partNumber=2", "45")
	c.expectFiles(4)

	aborted, abandoned := begin(), begin()
	c.do("PUT", aborted+"&partNumber=1", "x")
	c.do("PUT", abandoned+"&partNumber=1", "x")
	c.do("DELETE", aborted, "")
	check(t, c.store.expireUploads(time.Now().Add(-time.Hour)))
	c.expectFiles(5)
	check(t, c.store.expireUploads(time.Now().Add(time.Hour)))
	c.refused(noSuchUpload, "PUT", abandoned+"&partNumber=2", "x")
	c.expectFiles(4)
}

func TestOneProcessHasTheStore(t *testing.T) {
	c := newClient(t)
	c.do("PUT", "/box/key", "kept")
	second := client{New(filepath.Dir(c.dir), c.log), t}
	second.refused(serviceUnavailable, "GET", "/box/key", "")
	check(t, os.WriteFile(c.store.files.incoming(newID()), []byte("half"), 0o600))
	check(t, c.Close())
	second.holds("/box/key", "kept")
	second.expectFiles(1)

	_, err := second.store.db.Exec("PRAGMA user_version = 99")
	check(t, err)
	check(t, second.Close())
	if err := c.Open(); err == nil || !strings.Contains(err.Error(), "upgrade yoq") {
		t.Errorf("a newer format gave %v", err)
	}
}

func TestReleasedMigrationsAreUnchanged(t *testing.T) {
	for i, want := range []string{"c34a22c08aee5efc1be54abcd5dbced35b6a36f0c74634861ba9b671cc743a27"} {
		if got := hexSHA256(migrations[i]); got != want {
			t.Errorf("migration %d has the digest %s; add a new one instead", i+1, got)
		}
	}
}
