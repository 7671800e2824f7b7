package nftrace

import "golang.org/x/sys/unix"

const wordSize = unix.NFT_REG32_SIZE

// registers are a rule's scratch space. Unlike the kernel's they tell what was
// never loaded, since the library leaves out expressions that it does not know.
type registers [16][]byte

// first returns the word that a register starts at. The kernel numbers the
// same space as four registers of 16 bytes and as sixteen of 4.
func first(register uint32) int {
	if register >= unix.NFT_REG32_00 {
		return int(register - unix.NFT_REG32_00)
	}
	return int(register-unix.NFT_REG_1) * unix.NFT_REG_SIZE / wordSize
}

// store pads data to whole words, and reports whether there was any.
func (r *registers) store(register uint32, data []byte) bool {
	for i, rest := first(register), data; i < len(r) && len(rest) > 0; i++ {
		r[i] = make([]byte, wordSize)
		rest = rest[copy(r[i], rest):]
	}
	return len(data) > 0
}

// from returns all that is loaded from a register on.
func (r *registers) from(register uint32) []byte {
	var data []byte
	for i := first(register); i < len(r) && r[i] != nil; i++ {
		data = append(data, r[i]...)
	}
	return data
}

// load returns length bytes, or nil if fewer are loaded.
func (r *registers) load(register uint32, length int) []byte {
	if data := r.from(register); len(data) >= length {
		return data[:length]
	}
	return nil
}
