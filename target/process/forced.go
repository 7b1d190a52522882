package process

import (
	"encoding/binary"
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/native"
)

// When an instruction raises a signal that is blocked or ignored, Linux unblocks it and resets
// its handler before the server hears of it. That would happen to the program at a probe's trap or
// fault. To undo it the server must know how things were. It looks at the start of a run, and hooks
// in the C library keep a copy in the buffer up to date without stopping the program.

const (
	// handlersOffset, in the mute block, has a sigaction for each signal.
	handlersOffset = 1024
	// forcible has the signals that probes raise.
	forcible = synchronous &^ (1<<(unix.SIGFPE-1) | 1<<(unix.SIGSYS-1))

	defaultHandler, ignoreHandler = 0, 1
)

func (r *run) handlerOffset(sig unix.Signal) int {
	return r.buffer.WriterOffset(muteWriter) + handlersOffset + int(sig)*sigactionSize
}

func (r *run) handler(sig unix.Signal) (action sigaction) {
	var words [4]uint64
	_, _ = binary.Decode(r.memory[r.handlerOffset(sig):], le, &words)
	return sigaction{words[0], words[1], words[2], words[3]}
}

// customised returns the signals that the thread's process catches or ignores.
func (t *thread) customised() uint64 {
	status := readStatus(t.id())
	return status.hex("SigCgt") | status.hex("SigIgn")
}

func (r *run) learnHandlers() {
	threads := r.d.threadsOf(r.owner)
	if r.noCode != "" || len(threads) == 0 || threads[0].customised()&forcible == 0 {
		return
	}
	_ = r.space.inject(func(in injector) error {
		for set := forcible; set != 0; set &= set - 1 {
			sig := unix.Signal(bits.TrailingZeros64(set) + 1)
			_, _ = in.call(unix.SYS_RT_SIGACTION, uint64(sig), 0, r.buffer.Base+uint64(r.handlerOffset(sig)), 8)
		}
		return nil
	})
}

// hook returns the sites that get a hook, the first time that the C library is there.
func (r *run) hook() (sites []*site) {
	libc := r.space.libc()
	if libc == nil || libc == r.hooked || r.noCode != "" {
		return nil
	}
	r.hooked = libc
	bodies := map[native.SignalCall]*native.Body{
		native.SetsMask:    native.MaskHook(maskAddrOffset),
		native.SetsHandler: native.HandlerHook(r.buffer.Base + uint64(r.handlerOffset(0))),
	}
	for addr, call := range r.space.signalHooks(libc) {
		s := r.siteFor(addr, libc)
		s.hook, s.stale, sites = bodies[call], true, append(sites, s)
	}
	return sites
}

func (s *space) signalHooks(m *module) map[uint64]native.SignalCall {
	if m.hooks != nil {
		return m.hooks
	}
	const piece, overlap = 1 << 16, 256
	m.hooks = map[uint64]native.SignalCall{}
	code := make([]byte, piece+overlap)
	for _, part := range s.maps {
		for addr := part.start; part.executable && m.holds(part.start) && addr < part.end; addr += piece {
			m.flow().SignalCalls(code[:s.Read(addr, code[:min(uint64(len(code)), part.end-addr)])], addr, m.hooks)
		}
	}
	return m.hooks
}

func (t *thread) noteMask(mask uint64) {
	if t.writes {
		t.space().run.buffer.Word(t.writer.Offset() + maskOffset).Store(mask)
	}
}

func (t *thread) sampleMask() {
	if t.writes && !t.exposed {
		t.noteMask(t.mask())
	}
}

// lostHandler reports whether the signal's handler, as last seen, has been reset.
func (t *thread) lostHandler(sig unix.Signal) bool {
	return t.space().run.handler(sig).handler != defaultHandler && t.customised()&bit(sig) == 0
}

// mend undoes what Linux did when one of our instructions raised sig.
func (t *thread) mend(sig unix.Signal) {
	if !t.writes || forcible&bit(sig) == 0 {
		return
	}
	r, lost := t.space().run, t.lostHandler(sig)
	if !t.exposed {
		mask, seen := t.mask(), r.buffer.Word(t.writer.Offset()+maskOffset).Load()
		blocked := seen&bit(sig) != 0
		if seen&^bit(sig) != mask { // a handler is running, or the mask was set behind the C library's back
			blocked = blocked && seen&^(mask|bit(sig)) == 0 || (mask|bit(sig))&forcible == forcible
		}
		// Another thread may be the one that lost the handler, and to block by mistake could be fatal.
		if lost && r.handler(sig).handler != ignoreHandler && t.alone() {
			blocked = true
		}
		if blocked && mask&bit(sig) == 0 {
			t.setMask(mask | bit(sig))
		}
	}
	if !lost {
		return
	}
	r.reset |= bit(sig)
	if sig != unix.SIGTRAP || r.handler(sig).handler != ignoreHandler || t.alone() {
		t.restoreHandler(sig)
	} else if !r.owesIgnore {
		r.owesIgnore, t.d.chores = true, append(t.d.chores, r.ignoreTraps)
	}
}

func (t *thread) alone() bool { return len(t.d.threadsOf(t.process)) == 1 }

// ignoreTraps has the program ignore SIGTRAP again. That discards the signal in every thread,
// so none may be between an int3 and its stop, or it would go on from the middle of a patch.
func (r *run) ignoreTraps() {
	if !r.owesIgnore || !r.active() {
		return
	}
	threads := r.d.halt(func(t *thread) bool { return t.process == r.owner })
	if r.owesIgnore = false; r.active() && len(threads) > 0 {
		threads[0].restoreHandler(unix.SIGTRAP)
	}
}

func (t *thread) restoreHandler(sig unix.Signal) {
	r := t.space().run
	seen, shadow := r.handler(sig), r.buffer.Base+uint64(r.handlerOffset(sig))
	_ = t.inject(func(in injector) error {
		// Linux resets only the handler. If more differs, the program did it, unseen.
		if _, err := in.call(unix.SYS_RT_SIGACTION, uint64(sig), 0, shadow, 8); err != nil {
			return err
		}
		if now := r.handler(sig); now != (sigaction{defaultHandler, seen.flags, seen.restorer, seen.mask}) {
			return nil
		}
		r.buffer.Word(r.handlerOffset(sig)).Store(seen.handler)
		_, err := in.call(unix.SYS_RT_SIGACTION, uint64(sig), shadow, 0, 8)
		return err
	})
}

// beforeDelivery keeps the copy of a handler true as the program gets that signal. It halts the threads whose
// probes could reset the handler first, and reports whether they must wait until Linux has looked it up.
func (t *thread) beforeDelivery(sig unix.Signal) (guarded bool) {
	if !t.writes || forcible&bit(sig) == 0 {
		return false
	}
	r := t.space().run
	if t.handled |= bit(sig); r.handler(sig).handler == defaultHandler {
		return false
	}
	lost := t.lostHandler(sig)
	guarded = len(t.d.halt(func(other *thread) bool {
		return other != t && other.process == t.process && (lost || other.mayReset(sig))
	})) > 0
	if sig == unix.SIGTRAP {
		r.ignoreTraps()
	}
	if r.active() && r.handler(sig).flags&saResetHand != 0 {
		r.buffer.Word(r.handlerOffset(sig)).Store(defaultHandler)
	}
	return guarded
}

// mayReset reports whether a probe that raised sig in the thread could reset its handler.
func (t *thread) mayReset(sig unix.Signal) bool {
	r := t.space().run
	return t.writes && (r.handler(sig).handler == ignoreHandler ||
		(r.reset|t.handled|r.buffer.Word(t.writer.Offset()+maskOffset).Load())&bit(sig) != 0)
}
