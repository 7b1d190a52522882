package flow

import "bytes"

// A cie holds the encodings that an FDE needs from its CIE. Delve reads past
// the pointer to a function's exception table, so that is found here.
type cie struct{ address, lsda byte }

// markLandingPads marks where the unwinder resumes functions.
func (a *analysis) markLandingPads() {
	cies := map[uint64]cie{} // only those whose FDEs have exception tables
	var tables cursor
	for section := a.frames.ehFrame; len(section.data) > 0; {
		start := section.addr
		record := section.take(section.unsigned(4))
		at := record.addr
		id := record.unsigned(4)
		if id == 0 {
			if c, ok := parseCIE(record); ok {
				cies[start] = c
			}
			continue
		}
		c, ok := cies[at-id]
		if !ok {
			continue
		}
		function := record.pointer(c.address)
		record.pointer(c.address & encFormat) // size
		record.leb128(false)                  // length of the augmentation data
		lsda := record.pointer(c.lsda)
		if lsda == 0 {
			continue
		}
		if lsda-tables.addr >= uint64(len(tables.data)) {
			tables = a.exceptionTables(lsda)
		}
		table := tables
		table.take(lsda - table.addr)
		a.markCallSites(function, table)
	}
}

// exceptionTables returns the section, or else the segment, that holds addr.
func (a *analysis) exceptionTables(addr uint64) cursor {
	var s span
	if section := a.m.Section(".gcc_except_table"); section != nil {
		s = span{section.Addr, section.Addr + section.Size}
	}
	if seg := a.m.segmentAt(addr); seg != nil && !s.holds(addr) {
		s = seg.span
	}
	return cursor{addr: s.start, data: a.m.cached(s)}
}

// parseCIE reads a CIE from its version on, and reports whether its FDEs point
// to exception tables.
func parseCIE(r cursor) (c cie, ok bool) {
	version := r.byte()
	augmentation, _, _ := bytes.Cut(r.data, []byte{0})
	if !bytes.HasPrefix(augmentation, []byte("z")) {
		return cie{}, false
	}
	r.take(uint64(len(augmentation)) + 1)
	r.leb128(false) // code alignment
	r.leb128(true)  // data alignment
	if version == 1 {
		r.byte() // return address register
	} else {
		r.leb128(false)
	}
	r.leb128(false) // length of the augmentation data
	c.lsda = encOmit
	for _, letter := range augmentation[1:] {
		switch letter {
		case 'L':
			c.lsda = r.byte()
		case 'P':
			r.pointer(r.byte())
		case 'R':
			c.address = r.byte()
		}
	}
	return c, c.lsda != encOmit && !r.failed
}

// markCallSites marks the landing pads in the call-site table of one function's
// language-specific data area.
func (a *analysis) markCallSites(function uint64, lsda cursor) {
	base := function
	if encoding := lsda.byte(); encoding != encOmit {
		base = lsda.pointer(encoding)
	}
	if lsda.byte() != encOmit {
		lsda.leb128(false) // offset of the type table
	}
	encoding := lsda.byte()
	for sites := lsda.take(lsda.leb128(false)); len(sites.data) > 0; {
		sites.pointer(encoding) // start
		sites.pointer(encoding) // length
		pad := sites.pointer(encoding)
		sites.leb128(false) // action
		if pad == 0 || sites.failed {
			continue
		}
		a.entry.set(base + pad)
		if base != function {
			a.edges = append(a.edges, edge{function, base + pad, internalEdge})
		}
	}
}
