package elfinfo

import (
	"debug/elf"
	"encoding/binary"
	"encoding/hex"
	"io"
)

const (
	noteGNUBuildID = 3
	noteGoBuildID  = 4
)

// BuildID returns f's GNU build ID in hex, or else its Go build ID in hex, or
// else "".
func BuildID(f *elf.File) string {
	var notes []note
	add := func(r io.Reader, align uint64) {
		// Whatever precedes damage is still good.
		data, _ := readNotes(r)
		found, _ := parseNotes(data, f.ByteOrder, align)
		notes = append(notes, found...)
	}
	for _, p := range f.Progs {
		if p.Type == elf.PT_NOTE {
			add(p.Open(), p.Align)
		}
	}
	if id := findID(notes, "GNU", noteGNUBuildID); id != "" {
		return id
	}
	for _, s := range f.Sections {
		if s.Type == elf.SHT_NOTE {
			add(s.Open(), s.Addralign)
		}
	}
	return buildID(notes)
}

// NoteBuildID is like [BuildID] for raw little-endian notes, such as the
// contents of /sys/kernel/notes.
func NoteBuildID(notes []byte) string {
	found, _ := parseNotes(notes, binary.LittleEndian, 4)
	return buildID(found)
}

func buildID(notes []note) string {
	if id := findID(notes, "GNU", noteGNUBuildID); id != "" {
		return id
	}
	return findID(notes, "Go", noteGoBuildID)
}

func findID(notes []note, owner string, kind uint32) string {
	for _, n := range notes {
		if n.owner == owner && n.kind == kind {
			return hex.EncodeToString(n.desc)
		}
	}
	return ""
}
