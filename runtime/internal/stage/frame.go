package stage

// #include "protocol.h"
import "C"

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"yoq/internal/fdpass"
)

// Kind says what a frame holds.
type Kind uint32

// The kinds of frame.
const (
	Stdout Kind = C.FRAME_STDOUT
	Stderr Kind = C.FRAME_STDERR
	Exit   Kind = C.FRAME_EXIT
)

// The layout of frames, and the files that a supervisor writes.
const (
	HeaderSize = C.sizeof_struct_frame
	maxFrame   = C.FRAME_MAX
	LogMagic   = C.LOG_MAGIC
	ExitFile   = C.EXIT_FILE
)

// Frame is one piece of a supervisor's output.
type Frame struct {
	Kind Kind
	Time time.Time
	Data []byte
}

// FrameBuffer is room for any frame.
type FrameBuffer [HeaderSize + maxFrame]byte

// Read reads one frame, whose data lasts until the next call. A frame that is
// cut short gives io.ErrUnexpectedEOF.
func (b *FrameBuffer) Read(r io.Reader) (Frame, error) {
	if _, err := io.ReadFull(r, b[:HeaderSize]); err != nil {
		return Frame{}, err
	}
	order := binary.NativeEndian
	kind, size := Kind(order.Uint32(b[:])), order.Uint32(b[4:])
	if kind < Stdout || kind > Exit || size > maxFrame {
		return Frame{}, fmt.Errorf("%w: kind %d, size %d", ErrBadFrame, kind, size)
	}
	frame := Frame{kind, time.Unix(0, int64(order.Uint64(b[8:]))), b[HeaderSize:][:size]}
	_, err := io.ReadFull(r, frame.Data)
	if err == io.EOF {
		err = io.ErrUnexpectedEOF
	}
	return frame, err
}

// ErrBadFrame reports bytes that no supervisor wrote.
var ErrBadFrame = errors.New("damaged output record")

// AwaitHello reads a supervisor's greeting, and returns the terminal if one came with it.
func AwaitHello(supervisor *fdpass.Conn) (*os.File, error) {
	hello, err := new(FrameBuffer).Read(supervisor)
	if err == nil && len(hello.Data) > 0 {
		err = fmt.Errorf("%w: %d commands are attached or waiting; end one", syscall.EUSERS, C.MAX_CLIENTS)
	}
	return supervisor.Take(), err
}

// Hold asks a supervisor to keep file open for as long as it runs.
func Hold(supervisor *fdpass.Conn, file *os.File) error {
	return supervisor.Send([]byte{C.MESSAGE_HOLD}, file)
}

// SetTerminal tells a supervisor to read the output from a pty master.
func SetTerminal(supervisor *fdpass.Conn, master *os.File) error {
	return supervisor.Send([]byte{C.MESSAGE_TERMINAL}, master)
}
