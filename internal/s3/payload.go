package s3

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"os"
	"strconv"
	"strings"
)

const (
	contentSHA256 = "X-Amz-Content-Sha256"

	// What that header may say in place of a digest.
	unsignedPayload      = "UNSIGNED-PAYLOAD"
	unsignedWithTrailer  = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
	signedChunks         = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	signedChunksTrailing = signedChunks + "-TRAILER"

	maxPutBytes = 5 << 30
)

var errTooLarge error = failure{entityTooLarge, "one request can carry 5 GiB; use a multipart upload, with smaller parts"}

// A payload is the bytes of an upload. It gives [io.EOF] only after they have
// passed every check that their sender asked for.
type payload struct {
	source io.Reader
	size   int64 // so far

	md5, sha256, sum    hash.Hash // the last two only if needed
	algorithm           algorithm // of sum
	wantMD5, wantSHA256 []byte
	wantSum             checksum
	trailing            *chunkReader // has wantSum at its end
}

func newPayload(source io.Reader, a algorithm) *payload {
	return &payload{source: source, md5: md5.New(), algorithm: a, sum: a.hash()}
}

// payload reads none of the body, so a client that awaits 100 Continue can still be spared sending it.
func (r *request) payload() (*payload, error) {
	p := newPayload(wire{r.Body}, "")
	if values, ok := r.Header["Content-Md5"]; ok {
		var err error
		if p.wantMD5, err = base64.StdEncoding.DecodeString(values[0]); err != nil || len(p.wantMD5) != md5.Size {
			return nil, invalidDigest.errorf("Content-MD5 is %.80q; write the digest's 16 bytes in base64", values[0])
		}
	}
	if err := r.expectChecksum(p); err != nil {
		return nil, err
	}
	switch form := r.Header.Get(contentSHA256); form {
	case unsignedWithTrailer, signedChunks, signedChunksTrailing:
		return p, r.expectChunks(p, form)
	case "", unsignedPayload:
	default:
		digest, err := hex.DecodeString(form)
		if err != nil || len(digest) != sha256.Size {
			return nil, invalidArgument.errorf("x-amz-content-sha256 is %.80q; give the body's SHA-256 in hex, or %s", form, unsignedPayload)
		}
		p.sha256, p.wantSHA256 = sha256.New(), digest
	}
	if r.Header.Get("X-Amz-Trailer") != "" || strings.Contains(r.Header.Get("Content-Encoding"), "aws-chunked") {
		return nil, invalidRequest.errorf("an aws-chunked body needs one of the STREAMING- values in x-amz-content-sha256")
	}
	if r.ContentLength > maxPutBytes {
		return nil, errTooLarge
	}
	return p, nil
}

func (r *request) expectChecksum(p *payload) error {
	for field, values := range r.Header {
		text, ok := strings.CutPrefix(field, checksumPrefix)
		if !ok || text == "" || text == "Algorithm" || text == "Mode" || text == "Type" {
			continue
		}
		a, err := p.expect(text)
		if err != nil {
			return err
		}
		if p.wantSum, err = a.parse(values[0]); err != nil {
			return err
		}
	}
	return nil
}

func (p *payload) expect(algorithmName string) (algorithm, error) {
	a, err := algorithmNamed(algorithmName)
	if err != nil {
		return a, err
	}
	if p.algorithm != "" {
		return a, invalidRequest.errorf("the request has two checksums; send one")
	}
	return a, p.alsoSum(a)
}

func (r *request) expectChunks(p *payload, form string) error {
	size, err := strconv.ParseUint(r.Header.Get("X-Amz-Decoded-Content-Length"), 10, 63)
	if err != nil {
		return invalidRequest.errorf("an aws-chunked body needs its size in x-amz-decoded-content-length")
	} else if size > maxPutBytes {
		return errTooLarge
	}
	var chain *signatureChain
	if form != unsignedWithTrailer {
		if r.signer == nil {
			return invalidRequest.errorf("signed chunks need a signed request; send it to the port of --s3-port")
		}
		chain = r.signer.chain()
	}
	trailer := strings.ToLower(r.Header.Get("X-Amz-Trailer"))
	chunks := newChunkReader(p.source, int64(size), trailer, chain)
	p.source = chunks
	if trailer == "" {
		return nil
	}
	text, ok := strings.CutPrefix(trailer, strings.ToLower(checksumPrefix))
	if !ok || text == "" || form == signedChunks {
		return invalidRequest.errorf("x-amz-trailer must name one x-amz-checksum header, and x-amz-content-sha256 must end in -TRAILER")
	}
	p.trailing = chunks
	_, err = p.expect(text)
	return err
}

// alsoSum has a checksum worked out, whether or not one was sent.
func (p *payload) alsoSum(a algorithm) error {
	switch {
	case a == "" || a == p.algorithm:
	case p.algorithm == "":
		p.algorithm, p.sum = a, a.hash()
	default:
		return invalidRequest.errorf("the upload was created for %s, and this part has a %s; send the same kind", a, p.algorithm)
	}
	return nil
}

// disown returns the checksum in the request's headers, and no longer holds the body to it.
func (p *payload) disown() checksum {
	claimed := p.wantSum
	p.wantSum = ""
	return claimed
}

func (p *payload) Read(b []byte) (int, error) {
	n, err := p.source.Read(b)
	if p.size += int64(n); p.size > maxPutBytes {
		return 0, errTooLarge
	}
	for _, h := range [...]hash.Hash{p.md5, p.sha256, p.sum} {
		if h != nil {
			h.Write(b[:n])
		}
	}
	if errors.Is(err, io.EOF) {
		if err := p.verify(); err != nil {
			return n, err
		}
	}
	return n, err
}

func (p *payload) verify() error {
	if p.trailing != nil {
		p.wantSum = checksum(string(p.algorithm) + ":" + p.trailing.trailerValue)
	}
	switch {
	case p.sha256 != nil && !bytes.Equal(p.sha256.Sum(nil), p.wantSHA256):
		return payloadMismatch.errorf("the body does not have the digest in x-amz-content-sha256; send it again")
	case p.wantMD5 != nil && !bytes.Equal(p.md5.Sum(nil), p.wantMD5):
		return badDigest.errorf("the body does not have the digest in Content-MD5; send it again")
	case p.wantSum != "" && p.checksum() != p.wantSum:
		return badDigest.errorf("the body does not have the %s that came with it; send it again", p.algorithm)
	}
	return nil
}

func (p *payload) checksum() checksum {
	if p.sum == nil {
		return ""
	}
	return p.algorithm.checksum(p.sum.Sum(nil))
}

// wire blames the client for a body that cannot be read.
type wire struct{ body io.Reader }

func (w wire) Read(b []byte) (int, error) {
	n, err := w.body.Read(b)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = requestTimeout.errorf("the body stopped coming; send it again")
	} else if err != nil && !errors.Is(err, io.EOF) {
		err = incompleteBody.errorf("read the body: %v; send it again", err)
	}
	return n, err
}
