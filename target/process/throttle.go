package process

import (
	"fmt"
	"slices"
	"time"

	"github.com/tpserver/tpserver/frames"
)

// What a probe does that costs the program a stop.
const (
	trapping = "traps"
	faulting = "faults"
)

// burstSeconds is how many seconds' worth of the limit a probe may exceed it by. A short burst
// is what the user asked to see; only one that goes on makes the program useless.
const burstSeconds = 40

// A bucket fills by one for each stop, and leaks at the limit.
type bucket struct {
	level float64
	at    time.Time
}

func (b *bucket) overflows(limit int) bool {
	if limit <= 0 {
		return false
	}
	now := time.Now()
	b.level, b.at = max(0, b.level-now.Sub(b.at).Seconds()*float64(limit))+1, now
	if b.level <= burstSeconds*float64(limit) {
		return false
	}
	b.level = 0
	return true
}

// charge counts a stop against the probes at addr.
func (t *thread) charge(addr uint64, what string) {
	site := t.space().siteAt(addr)
	if site == nil || !site.bucket.overflows(t.d.TrapLimit) {
		return
	}
	r, guilty := t.space().run, site.live
	if n := len(t.returns); len(guilty) == 0 && n > 0 { // it is for this return that the site traps
		guilty = []*probe{t.returns[n-1].probe}
	}
	if what == faulting {
		faulty := slices.DeleteFunc(slices.Clone(guilty), func(p *probe) bool { return r.buffer.Count(p.Policy.Source, frames.Faults) == 0 })
		if len(faulty) > 0 {
			guilty = faulty
		}
	}
	r.throttle(guilty, what)
}

// chargeStray counts a branch into a patch against the probes that share it.
func (t *thread) chargeStray(addrs []uint64) {
	addrs = slices.DeleteFunc(addrs, func(addr uint64) bool { return !t.space().probed(addr) || len(t.space().siteAt(addr).live) == 0 })
	for i, addr := range addrs {
		if i == 0 { // one trap is one stray, however many probes there are
			t.space().run.mu.Lock()
			t.space().siteAt(addr).live[0].report.Strays++
			t.space().run.mu.Unlock()
		}
		t.charge(addr, trapping)
	}
}

// throttle switches probes off for the rest of the run.
func (r *run) throttle(probes []*probe, what string) {
	why := fmt.Sprintf("switched off: it kept causing over %d %s a second (--trap-limit)", r.d.TrapLimit, what)
	for _, p := range probes {
		if !p.throttled {
			p.throttled = true
			r.setState(p, "off", why)
			r.options.Notify(fmt.Sprintf("tracepoint %d was %s, so the program barely advanced; "+
				"move it, guard its pointers with a condition, or raise that limit", p.Policy.Tracepoint, why))
		}
	}
	r.d.chores = append(r.d.chores, func() {
		if r.active() {
			_ = r.update(r.allSites())
		}
	})
}
