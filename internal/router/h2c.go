package router

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"io"
	"slices"
	"strings"
)

// As much of RFC 9113 as it takes to begin a connection.
const (
	prefaceLine = "PRI * HTTP/2.0\r\n"
	preface     = prefaceLine + "\r\nSM\r\n\r\n"

	frameHeaderSize = 9
	maxFrameSize    = 1 << 14
	settingSize     = 6

	headersFrame  = 0x1
	settingsFrame = 0x4

	endStream  = 0x1
	endHeaders = 0x4
)

func appendFrame(out []byte, kind, flags byte, stream uint32, payload []byte) []byte {
	out = binary.BigEndian.AppendUint32(out, uint32(len(payload))<<8|uint32(kind))
	return append(binary.BigEndian.AppendUint32(append(out, flags), stream), payload...)
}

// upgradeToHTTP2 serves the rest of the connection, if the request asks for
// h2c. net/http knows only prior knowledge, so it is shown the request as if the
// client had sent it on stream 1. One with a body is answered in HTTP/1.1, as is allowed.
func (c *client1) upgradeToHTTP2(hop hop) bool {
	if hop.upgrade == "" || c.old || c.req.length != 0 || !listed(hop.upgrade, "h2c") || !listed(hop.connection, "HTTP2-Settings") {
		return false
	}
	settings, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(hop.h2Setting, "="))
	block := headerBlock(&c.req)
	if err != nil || len(settings)%settingSize != 0 || len(block) > maxFrameSize {
		return false
	}
	c.out.text("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n")
	if c.out.Flush() != nil {
		return true
	}
	own, ok := readPreface(c.in)
	if ok {
		start := appendFrame([]byte(preface), settingsFrame, 0, 0, mergeSettings(settings, own))
		start = appendFrame(start, headersFrame, endStream|endHeaders, 1, block)
		c.router.serveHTTP2(c.conn, io.MultiReader(bytes.NewReader(start), c.in))
	}
	return true
}

// readPreface returns the settings with which a client begins.
func readPreface(in io.Reader) (settings []byte, ok bool) {
	var start [len(preface) + frameHeaderSize]byte
	if _, err := io.ReadFull(in, start[:]); err != nil || string(start[:len(preface)]) != preface {
		return nil, false
	}
	word := binary.BigEndian.Uint32(start[len(preface):])
	if size := word >> 8; byte(word) != settingsFrame || size > maxFrameSize || size%settingSize != 0 {
		return nil, false
	}
	settings = make([]byte, word>>8)
	_, err := io.ReadFull(in, settings)
	return settings, err == nil
}

// mergeSettings makes one frame of two, since the client expects one acknowledgement.
func mergeSettings(earlier, later []byte) []byte {
	replaced := map[uint16]bool{}
	for setting := range slices.Chunk(later, settingSize) {
		replaced[binary.BigEndian.Uint16(setting)] = true
	}
	for setting := range slices.Chunk(earlier, settingSize) {
		if !replaced[binary.BigEndian.Uint16(setting)] {
			later = append(later, setting...)
		}
	}
	return later
}

// headerBlock uses only HPACK's plain literals, which leave the client's table as it expects.
func headerBlock(req *request) (block []byte) {
	h := slices.Concat(header{{":method", req.method}, {":scheme", "http"}, {":authority", req.host}, {":path", req.target}}, req.header)
	if req.takesTrailers {
		h = append(h, field{"te", "trailers"})
	}
	for _, f := range h {
		block = append(block, 0)
		for _, s := range []string{strings.ToLower(f.name), f.value} {
			const prefixMax = 1<<7 - 1
			block = append(block, byte(min(len(s), prefixMax)))
			if len(s) >= prefixMax {
				block = binary.AppendUvarint(block, uint64(len(s)-prefixMax))
			}
			block = append(block, s...)
		}
	}
	return block
}
