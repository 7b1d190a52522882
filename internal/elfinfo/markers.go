package elfinfo

import (
	"debug/elf"
	"errors"
	"fmt"
	"strings"
	"sync"
)

const noteStapSDT = 3

// ErrMalformed means that a file's USDT notes cannot be read.
var ErrMalformed = errors.New("malformed USDT notes")

// Marker is a USDT probe point. Its addresses are link-time addresses.
type Marker struct {
	Provider, Name string
	Addr           uint64
	// Semaphore is the address of a 16-bit count of the marker's users, or 0.
	Semaphore uint64
	// ArgText is the note's description of the arguments, which Args parses.
	ArgText string
	Args    []Arg
}

// Markers returns the USDT markers of a 64-bit file, in the order of its notes.
// An argument that is not understood has Kind Unknown and is not an error.
func Markers(f *elf.File) ([]Marker, error) {
	section := f.Section(".note.stapsdt")
	if section == nil {
		return nil, nil
	}
	if f.Class != elf.ELFCLASS64 {
		return nil, fmt.Errorf("%w: %v is not supported", ErrMalformed, f.Class)
	}
	data, err := readNotes(section.Open())
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	notes, complete := parseNotes(data, f.ByteOrder, 4)
	if !complete {
		return nil, fmt.Errorf("%w: note %d is cut short", ErrMalformed, len(notes))
	}

	base := f.Section(".stapsdt.base")
	symbols := sync.OnceValue(func() symbolTable { return readSymbols(f) })
	lookup := func(name string) (uint64, bool) { return symbols().lookup(name) }
	var markers []Marker
	for i, n := range notes {
		if n.owner != "stapsdt" || n.kind != noteStapSDT {
			continue
		}
		// Three addresses precede three terminated strings.
		const addresses = 3 * 8
		texts := strings.SplitN(string(n.desc[min(addresses, len(n.desc)):]), "\x00", 4)
		if len(texts) < 4 {
			return nil, fmt.Errorf("%w: note %d is cut short", ErrMalformed, i)
		}
		m := Marker{
			Provider: texts[0], Name: texts[1], ArgText: texts[2], Args: parseArgs(texts[2], lookup),
			Addr: f.ByteOrder.Uint64(n.desc), Semaphore: f.ByteOrder.Uint64(n.desc[16:]),
		}
		// Tools that move a linked file, such as prelink, do not update the
		// notes. Each records where .stapsdt.base was.
		if was := f.ByteOrder.Uint64(n.desc[8:]); base != nil && was != 0 {
			m.Addr += base.Addr - was
			if m.Semaphore != 0 {
				m.Semaphore += base.Addr - was
			}
		}
		markers = append(markers, m)
	}
	return markers, nil
}
