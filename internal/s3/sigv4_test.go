package s3

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"yoq/internal/sigv4"
)

// The keys, the time and the signatures are those of the examples in S3's API reference.
var (
	exampleKeys = Credentials{"AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"}
	exampleTime = time.Date(2013, 5, 24, 0, 0, 0, 0, time.UTC)
)

const (
	exampleCredential = "AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request"
	exampleURL        = "http://examplebucket.s3.amazonaws.com/test.txt"
	exampleQuery      = "X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=" + exampleCredential + "&X-Amz-Date=20130524T000000Z" +
		"&X-Amz-Expires=86400&X-Amz-SignedHeaders=host&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404"
)

func authorization(headers, signature string) string {
	return fmt.Sprintf("Authorization: %s Credential=%s,SignedHeaders=%s,Signature=%s", sigv4.Algorithm, exampleCredential, headers, signature)
}

func signedRead() *http.Request {
	return newRequest("GET", exampleURL, "", "Range: bytes=0-9", contentSHA256+": "+hexSHA256(""), "X-Amz-Date: 20130524T000000Z",
		authorization("host;range;x-amz-content-sha256;x-amz-date", "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"))
}

func presignedRead() *http.Request { return newRequest("GET", exampleURL+"?"+exampleQuery, "") }

func TestSignatureCoversTheRequest(t *testing.T) {
	for _, example := range []struct {
		request  func() *http.Request
		lifetime time.Duration
		expired  code
	}{{signedRead, maxSkew, timeTooSkewed}, {presignedRead, 24 * time.Hour, accessDenied}} {
		expect := func(want code, keys Credentials, r *http.Request, age time.Duration) {
			t.Helper()
			if _, err := keys.verify(r, exampleTime.Add(age)); !want.is(err) {
				t.Errorf("%s %s after %s gave %v, not %s", r.Method, r.URL, age, err, want.name)
			}
		}
		_, err := exampleKeys.verify(example.request(), exampleTime.Add(example.lifetime))
		check(t, err)
		expect(example.expired, exampleKeys, example.request(), example.lifetime+time.Second)
		expect(timeTooSkewed, exampleKeys, example.request(), -maxSkew-time.Second)
		expect(invalidAccessKey, Credentials{"other", exampleKeys.SecretAccessKey}, example.request(), 0)
		expect(signatureDoesNotMatch, Credentials{exampleKeys.AccessKeyID, "other"}, example.request(), 0)
		for _, tamper := range []func(*http.Request){
			func(r *http.Request) { r.Method = http.MethodDelete },
			func(r *http.Request) { r.Host = "other" },
			func(r *http.Request) { r.URL.Path += "x" },
			func(r *http.Request) { r.URL.RawQuery += "&x-amz-copy-source=box/key" },
		} {
			r := example.request()
			tamper(r)
			expect(signatureDoesNotMatch, exampleKeys, r, 0)
		}
		r := example.request()
		r.Header.Set(copySource, "box/key")
		expect(accessDenied, exampleKeys, r, 0)
	}
}

func TestSignedChunks(t *testing.T) {
	const path, signed = "/examplebucket/chunkObject.txt", "host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class"
	chunks := func(first, second, last string) string {
		return fmt.Sprintf("10000;chunk-signature=%s\r\n%s\r\n400;chunk-signature=%s\r\n%s\r\n0;chunk-signature=%s\r\n",
			first, strings.Repeat("a", 65536), second, strings.Repeat("a", 1024), last)
	}
	for _, example := range []struct {
		headers []string
		body    string
	}{{
		[]string{
			contentSHA256 + ": " + signedChunks, "Content-Length: 66824",
			authorization("content-encoding;content-length;"+signed, "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9"),
		},
		chunks("ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648", "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
			"b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9") + "\r\n",
	}, {
		[]string{
			contentSHA256 + ": " + signedChunksTrailing, "X-Amz-Trailer: x-amz-checksum-crc32c",
			authorization("content-encoding;"+signed+";x-amz-trailer", "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"),
		},
		chunks("b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2", "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
			"2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992") +
			"x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
	}} {
		c := newClient(t)
		c.do("PUT", "/examplebucket", "")
		put := func(body string) error {
			r := newRequest("PUT", "http://s3.amazonaws.com"+path, body, append(example.headers, "Content-Encoding: aws-chunked",
				"X-Amz-Date: 20130524T000000Z", "X-Amz-Decoded-Content-Length: 66560", "X-Amz-Storage-Class: REDUCED_REDUNDANCY")...)
			signer, err := exampleKeys.verify(r, exampleTime)
			check(t, err)
			r.Header.Del("X-Amz-Storage-Class") // There is only one class here.
			return c.ServeSigned(httptest.NewRecorder(), r, signer).Err
		}
		if err := put(strings.Replace(example.body, "aaaa", "aaab", 1)); !signatureDoesNotMatch.is(err) {
			t.Errorf("a changed chunk gave %v", err)
		}
		if err := put(example.body[:strings.LastIndex(example.body, "0;chunk")]); !incompleteBody.is(err) {
			t.Errorf("a missing chunk gave %v", err)
		}
		c.refused(noSuchKey, "GET", path, "")
		check(t, put(example.body))
		c.holds(path, strings.Repeat("a", 66560))
	}
}

func FuzzNoStrangerIsLetIn(f *testing.F) {
	f.Add(signedRead().Header.Get("Authorization"), "20130524T000000Z", "")
	f.Add("", "", exampleQuery)
	f.Fuzz(func(t *testing.T, authorization, date, query string) {
		r := signedRead()
		r.Header["Authorization"], r.Header["X-Amz-Date"], r.URL.RawQuery = []string{authorization}, []string{date}, query
		if _, err := (Credentials{exampleKeys.AccessKeyID, "unknown"}).verify(r, exampleTime); err == nil || failureOf(err).status/100 != 4 {
			t.Fatalf("got %v", err)
		}
	})
}

func FuzzChunksHaveTheAnnouncedSize(f *testing.F) {
	f.Add("3\r\nabc\r\n2\r\nde\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n", uint8(5), "x-amz-checksum-crc32")
	f.Add("7fffffffffffffff\r\nabc", uint8(3), "")
	f.Fuzz(func(t *testing.T, body string, size uint8, trailer string) {
		got, err := io.ReadAll(newChunkReader(strings.NewReader(body), int64(size), trailer, nil))
		if len(got) > int(size) || err == nil && len(got) != int(size) {
			t.Fatalf("read %d of %d bytes: %v", len(got), size, err)
		}
	})
}
