package s3

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"
)

// maxTrailerLines counts the checksum, its signature, and the blank lines that SDKs put about them.
const maxTrailerLines = 8

var errCutShort error = failure{incompleteBody, "the aws-chunked body ends early; send it again"}

// A chunkReader decodes aws-chunked:
//
//	SIZE[;chunk-signature=HEX] CRLF DATA CRLF   ... and one of size 0, without the last two
//	[x-amz-checksum-NAME:VALUE CRLF [x-amz-trailer-signature:HEX CRLF]] CRLF
//
// A chunk may be of any size, so its data is passed on before its signature is
// checked. Nothing read may be trusted until [io.EOF].
type chunkReader struct {
	in           *bufio.Reader
	owed         int64  // the bytes announced that no chunk has claimed yet
	trailer      string // the name of the one that must come, if any
	trailerValue string
	chain        *signatureChain // nil if the chunks are unsigned

	left      int64 // of this chunk
	signature string
	digest    hash.Hash
	err       error
}

func newChunkReader(body io.Reader, size int64, trailer string, chain *signatureChain) *chunkReader {
	return &chunkReader{in: bufio.NewReader(body), owed: size, trailer: trailer, chain: chain, digest: sha256.New()}
}

func (c *chunkReader) Read(b []byte) (n int, err error) {
	if c.err == nil && c.left == 0 {
		c.err = c.begin()
	}
	if c.err != nil {
		return 0, c.err
	}
	n, err = c.in.Read(b[:min(int64(len(b)), c.left)])
	c.left -= int64(n)
	if c.chain != nil {
		c.digest.Write(b[:n])
	}
	if errors.Is(err, io.EOF) {
		err = errCutShort
	} else if err == nil && c.left == 0 {
		err = c.end()
	}
	c.err = err
	return n, err
}

func (c *chunkReader) begin() error {
	line, err := c.neededLine()
	if err != nil {
		return err
	}
	digits, signature, signed := strings.Cut(line, ";chunk-signature=")
	size, err := strconv.ParseUint(digits, 16, 63)
	switch {
	case err != nil || signed != (c.chain != nil):
		return invalidRequest.errorf("%.100q does not begin a chunk of the kind that x-amz-content-sha256 names", line)
	case int64(size) > c.owed || size == 0 && c.owed > 0:
		return incompleteBody.errorf("the chunks do not add up to x-amz-decoded-content-length")
	}
	c.left, c.owed, c.signature = int64(size), c.owed-int64(size), signature
	c.digest.Reset()
	if size > 0 {
		return nil
	}
	if err := c.checkSignature(); err != nil {
		return err
	}
	return cmp.Or(c.readTrailer(), io.EOF)
}

func (c *chunkReader) end() error {
	if line, err := c.neededLine(); err != nil {
		return err
	} else if line != "" {
		return invalidRequest.errorf("a chunk is longer than its size says")
	}
	return c.checkSignature()
}

func (c *chunkReader) checkSignature() error {
	if c.chain == nil {
		return nil
	}
	return c.chain.checkChunk(c.digest.Sum(nil), c.signature)
}

func (c *chunkReader) readTrailer() error {
	var lines []string
	for n := 0; ; n++ {
		line, err := c.line()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		} else if n == maxTrailerLines {
			return invalidRequest.errorf("the body goes on after its last chunk")
		} else if line != "" {
			lines = append(lines, line)
		}
	}
	take := func(want string) (string, bool) {
		if len(lines) == 0 {
			return "", false
		}
		field, value, _ := strings.Cut(lines[0], ":")
		lines = lines[1:]
		return strings.TrimSpace(value), strings.EqualFold(field, want)
	}
	if c.trailer != "" {
		var found bool
		if c.trailerValue, found = take(c.trailer); !found {
			return invalidRequest.errorf("the body lacks the trailer that x-amz-trailer names")
		}
		if c.chain != nil {
			signature, _ := take("x-amz-trailer-signature")
			if err := c.chain.checkTrailer(c.trailer+":"+c.trailerValue+"\n", signature); err != nil {
				return err
			}
		}
	}
	if len(lines) > 0 {
		return invalidRequest.errorf("the body has a trailer that x-amz-trailer does not name")
	}
	return nil
}

func (c *chunkReader) line() (string, error) {
	line, err := c.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		err = invalidRequest.errorf("the body is not aws-chunked: a line of it is too long")
	} else if errors.Is(err, io.EOF) && len(line) > 0 {
		err = errCutShort
	}
	return strings.TrimSuffix(strings.TrimSuffix(string(line), "\n"), "\r"), err
}

func (c *chunkReader) neededLine() (string, error) {
	line, err := c.line()
	if errors.Is(err, io.EOF) {
		err = errCutShort
	}
	return line, err
}
