package flow

import "slices"

// Restartable reports whether the instruction at addr belongs to a restartable sequence. Linux
// tells by the PC alone whether a thread is in one, so a copy elsewhere would run unprotected,
// and a trap would abort the sequence every time.
func (im *Image) Restartable(addr uint64) bool {
	return slices.ContainsFunc(im.restartable, func(s span) bool { return s.holds(addr) })
}

// findRestartable reads the struct rseq_cs descriptors of <linux/rseq.h>, from the section where
// librseq and TCMalloc put them for debuggers.
func (a *analysis) findRestartable() {
	const size, startAt, lengthAt, abortAt = 32, 8, 16, 24
	section := a.m.Section("__rseq_cs")
	if section == nil {
		return
	}
	table := sectionData(section)
	for at := uint64(0); at+size <= uint64(len(table)); at += size {
		start := a.relocs.pointer(a.m, section.Addr+at+startAt)
		abort := a.relocs.pointer(a.m, section.Addr+at+abortAt)
		end := start + le.Uint64(table[at+lengthAt:])
		if !a.text.holds(start) || !a.text.holds(end-1) || !a.text.holds(abort) {
			continue
		}
		// The instruction before the sequence arms it, and the one before the handler holds its signature.
		a.restartable = append(a.restartable,
			span{a.previous(start), end}, span{a.previous(abort), abort})
	}
}

// previous returns where the instruction before addr starts, or else the earliest that it can.
func (im *Image) previous(addr uint64) uint64 {
	const longestInstruction = 15
	at := addr - 1
	for addr-at < longestInstruction && !im.Boundary(at) {
		at--
	}
	return at
}
