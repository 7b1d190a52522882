package process

import (
	"debug/elf"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/target"
)

// A marker is a USDT probe point at its address in memory.
type marker struct {
	target.Marker
	// semaphore is the address of the 16-bit count of its users, or 0.
	semaphore uint64
}

func (m *module) readMarkers() (markers []marker) {
	notes, _ := withFile(m, func(file io.ReaderAt) ([]elfinfo.Marker, error) {
		parsed, err := elf.NewFile(file)
		if err != nil {
			return nil, err
		}
		return elfinfo.Markers(parsed)
	})
	for _, note := range notes {
		args := slices.Clone(note.Args)
		for i := range args {
			if args[i].Relocate {
				args[i].Value, args[i].Relocate = args[i].Value+int64(m.Bias), false
			}
		}
		found := marker{Marker: target.Marker{
			Addr: m.Bias + note.Addr, Name: note.Provider + "/" + note.Name, Detail: note.ArgText, Args: args,
			Format: func(items [][]byte) string { return formatArgs(args, items) },
		}}
		if note.Semaphore != 0 {
			found.semaphore = m.Bias + note.Semaphore
		}
		markers = append(markers, found)
	}
	return markers
}

func (m *module) markerAt(addr uint64) *marker {
	if m == nil {
		return nil
	}
	markers := m.markers()
	if i := slices.IndexFunc(markers, func(k marker) bool { return k.Addr == addr }); i >= 0 {
		return &markers[i]
	}
	return nil
}

// formatArgs spells $_sdata. An unsigned 64-bit argument may be a pointer, so a large one is in hex.
func formatArgs(args []elfinfo.Arg, items [][]byte) string {
	words := make([]string, min(len(args), len(items)))
	for i := range words {
		var value any = "<unavailable>"
		if len(items[i]) == 8 {
			switch word, arg := le.Uint64(items[i]), args[i]; {
			case arg.Float && arg.Size == 4:
				value = math.Float32frombits(uint32(word))
			case arg.Float:
				value = math.Float64frombits(word)
			case arg.Signed:
				value = int64(word)
			case word > math.MaxUint32:
				value = fmt.Sprintf("%#x", word)
			default:
				value = word
			}
		}
		words[i] = fmt.Sprintf("arg%d=%v", i, value)
	}
	return strings.Join(words, " ")
}

// count adds to a marker's semaphore, while no thread runs.
func (k *marker) count(m memory, delta int) {
	var word [2]byte
	if k == nil || k.semaphore == 0 || m.read(k.semaphore, word[:]) != len(word) {
		return
	}
	le.PutUint16(word[:], uint16(max(int(le.Uint16(word[:]))+delta, 0)))
	_ = m.write(k.semaphore, word[:])
}
