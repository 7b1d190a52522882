// Package elfinfo reads build IDs and USDT markers from ELF files, which it
// treats as untrusted.
package elfinfo

import (
	"bytes"
	"encoding/binary"
	"io"
)

// maxNotes bounds how much of a note section or segment is read.
const maxNotes = 64 << 20

type note struct {
	owner string
	kind  uint32
	desc  []byte
}

// parseNotes returns the notes in data up to the first that is cut short, and
// whether there was none such. align is that of the section or segment.
func parseNotes(data []byte, order binary.ByteOrder, align uint64) (notes []note, complete bool) {
	const headerSize = 12
	if align != 8 {
		align = 4
	}
	roundUp := func(n uint64) uint64 { return (n + align - 1) &^ (align - 1) }
	for len(data) >= headerSize {
		nameEnd := headerSize + uint64(order.Uint32(data))
		descStart := roundUp(nameEnd)
		descEnd := descStart + uint64(order.Uint32(data[4:]))
		if descEnd > uint64(len(data)) {
			return notes, false
		}
		owner := bytes.TrimRight(data[headerSize:nameEnd], "\x00")
		notes = append(notes, note{string(owner), order.Uint32(data[8:]), data[descStart:descEnd]})
		data = data[min(roundUp(descEnd), uint64(len(data))):]
	}
	return notes, len(data) == 0
}

// readNotes reads a note section or segment without trusting its stated size.
func readNotes(r io.Reader) ([]byte, error) {
	return io.ReadAll(io.LimitReader(r, maxNotes))
}
