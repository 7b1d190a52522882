package process

import (
	"fmt"

	"github.com/tpserver/tpserver/target"
)

func (s *space) watchedValue(w target.Watch) uint64 {
	var value [8]byte
	s.memory.read(w.Addr, value[:w.Length])
	return le.Uint64(value[:])
}

func (r *run) debugWants() (wants []debugSlot) {
	for _, p := range r.watches {
		if r.wanted(p) {
			wants = append(wants, debugSlot{kind: target.WriteWatch, addr: p.Watch.Addr, length: p.Watch.Length, probe: p})
		}
	}
	return wants
}

// recordWatches notes which watch probes are armed, and fails if they cannot all be. The space is halted.
func (r *run) recordWatches() error {
	err := r.space.planDebug()
	for _, p := range r.watches {
		switch {
		case r.wanted(p) && err != nil:
			return fmt.Errorf("tracepoint %d: %w", r.watches[len(r.watches)-1].Policy.Tracepoint, err)
		case r.wanted(p):
			p.watched = r.space.watchedValue(*p.Watch)
			r.setState(p, "watch", fmt.Sprintf("writes to %d bytes at %#x", p.Watch.Length, p.Watch.Addr))
		case !p.throttled:
			r.setState(p, "off", "disabled")
		}
	}
	return nil
}

// watchHit handles a settled thread that has written to a probe's memory.
func (t *thread) watchHit(p *probe) {
	r := t.space().run
	if r == nil {
		return
	}
	m := t.machine(p.Program.Reads)
	m.previous, m.value = p.watched, t.space().watchedValue(*p.Watch)
	p.watched = m.value
	t.hit(p, m)
	if p.bucket.overflows(t.d.TrapLimit) {
		r.throttle([]*probe{p}, trapping)
	}
}
