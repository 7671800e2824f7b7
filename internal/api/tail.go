package api

// maxOutput is how much of a program's output an answer holds.
const maxOutput = 1 << 20

// A tail keeps the last maxOutput bytes that are written to it.
type tail struct {
	data    []byte
	written int
}

func (t *tail) Write(p []byte) (int, error) {
	if len(t.data) > 2*maxOutput {
		t.data = append(t.data[:0], t.data[len(t.data)-maxOutput:]...)
	}
	t.data = append(t.data, p...)
	t.written += len(p)
	return len(p), nil
}

func (t *tail) String() string { return string(t.data[max(len(t.data)-maxOutput, 0):]) }
