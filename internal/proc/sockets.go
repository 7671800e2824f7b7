package proc

import (
	"bufio"
	"io"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// TCPPorts is what a network namespace's TCP sockets are doing, by local port.
type TCPPorts struct {
	Listening map[uint16]bool
	// Open counts the connections in which this end may have more to send.
	Open map[uint16]int
}

// Read adds the sockets of /proc/PID/net/tcp or tcp6.
func (p *TCPPorts) Read(table io.Reader) error { return p.read(table, true) }

// ReadListeners stops after the listeners, which come first. A busy server's table
// goes on growing, and for each new row at its end the kernel walks all of it again.
func (p *TCPPorts) ReadListeners(table io.Reader) error { return p.read(table, false) }

func (p *TCPPorts) read(table io.Reader, all bool) error {
	if p.Open == nil {
		p.Listening, p.Open = map[uint16]bool{}, map[uint16]int{}
	}
	lines := bufio.NewScanner(table)
	for lines.Scan() {
		fields := strings.Fields(lines.Text())
		if len(fields) < 4 {
			continue
		}
		_, hex, _ := strings.Cut(fields[1], ":")
		port, _ := strconv.ParseUint(hex, 16, 16)
		state, _ := strconv.ParseUint(fields[3], 16, 8) // 0 in the heading
		if !all && state != 0 && state != unix.BPF_TCP_LISTEN {
			break
		}
		switch state {
		case unix.BPF_TCP_LISTEN:
			p.Listening[uint16(port)] = true
		case unix.BPF_TCP_ESTABLISHED, unix.BPF_TCP_SYN_RECV, unix.BPF_TCP_CLOSE_WAIT, unix.BPF_TCP_FIN_WAIT1, unix.BPF_TCP_LAST_ACK:
			p.Open[uint16(port)]++
		}
	}
	return lines.Err()
}

// Clients counts the connections to the ports that are listened on.
func (p *TCPPorts) Clients() (n int) {
	for port := range p.Listening {
		n += p.Open[port]
	}
	return n
}
