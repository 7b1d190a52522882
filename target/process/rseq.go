package process

import "golang.org/x/sys/unix"

// abortSequence does what Linux would do to a stopped thread in a restartable sequence; see rseq(2).
// If the thread first ran elsewhere, Linux would forget the sequence, and let it go on unprotected.
func (t *thread) abortSequence() {
	// Offsets in struct rseq and struct rseq_cs.
	const current, start, length, abort = 8, 8, 16, 24
	var config struct {
		area uint64
		_    [4]uint32
	}
	if ptraceWith(unix.PTRACE_GET_RSEQ_CONFIGURATION, t.tid, 24, &config) != nil || config.area == 0 {
		return
	}
	s, pc := t.space(), t.raw.Rip
	if t.settled {
		pc = t.regs.Rip
	}
	sequence := s.word(config.area + current)
	switch {
	case sequence == 0 || pc-s.word(sequence+start) >= s.word(sequence+length):
	case t.settled:
		t.regs.Rip, t.fired, t.passed = s.word(sequence+abort), false, false
		t.flush()
	default:
		t.jump(s.word(sequence + abort))
	}
}
