package rsp

import (
	"sync"
	"time"

	"github.com/tpserver/tpserver/rsp/internal/wire"
)

// pulsePeriod is under half of GDB's remotetimeout, since the first beat can take two periods.
const pulsePeriod = 750 * time.Millisecond

// pulse keeps GDB from giving up on a slow request, such as a tstart on a slow machine. GDB ignores
// a notification that it does not know, but starts its wait afresh.
//
// The timer runs only while requests come, and is not touched for each one, which would wake a thread.
type pulse struct {
	link *wire.Conn

	mu          sync.Mutex
	busy, armed bool
	// fresh says that a request has begun since the last beat.
	fresh bool
}

func (p *pulse) begin() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.armed {
		time.AfterFunc(pulsePeriod, p.beat)
	}
	p.busy, p.armed, p.fresh = true, true, true
}

func (p *pulse) finish() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.busy = false
}

func (p *pulse) beat() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.busy && !p.fresh {
		_ = p.link.Notify([]byte("Working:")) // the reply will fail too
	}
	if p.armed, p.fresh = p.busy || p.fresh, false; p.armed {
		time.AfterFunc(pulsePeriod, p.beat)
	}
}
