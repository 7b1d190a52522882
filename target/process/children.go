package process

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/target"
)

// cloneFlags returns the flags of the fork or clone call that the thread is in.
func (t *thread) cloneFlags() uint64 {
	switch t.raw.Orig_rax {
	case unix.SYS_VFORK:
		return unix.CLONE_VM | unix.CLONE_VFORK
	case unix.SYS_CLONE:
		return t.raw.Rdi
	case unix.SYS_CLONE3:
		flags, _ := t.space().memory.word(t.raw.Rdi)
		return flags
	}
	return 0
}

// awaitBirth waits for a child's first stop, and reports false if it died before that.
func (d *debugger) awaitBirth(child *thread) bool {
	_, stopped := d.newborn[child.tid]
	delete(d.newborn, child.tid)
	for i, w := range d.backlog {
		if w.tid == child.tid {
			d.backlog, stopped = append(d.backlog[:i:i], d.backlog[i+1:]...), true
			break
		}
	}
	if !stopped && unix.Tgkill(child.process.pid, child.tid, 0) == unix.ESRCH { // reaped already
		d.reaped(child, 0)
		return false
	}
	if !stopped {
		_, stopped = d.awaitStop(child)
	}
	if stopped {
		child.enter(interruptStop)
	}
	return stopped
}

// cloned handles a thread that has made another thread or process.
func (t *thread) cloned(tid int) {
	d, flags := t.d, t.cloneFlags()
	p := t.process
	if flags&unix.CLONE_THREAD == 0 {
		p = &process{pid: tid, space: p.space, attached: p.attached, hidden: true}
		d.processes[tid] = p
	}
	child := d.addThread(p, tid)
	child.gs = t.gs
	if !d.awaitBirth(child) {
		return
	}
	child.settle()
	settings := t.watched()
	if p == t.process {
		child.joinRun()
		if settings.ThreadOptions[t.tid]&target.ReportClone != 0 {
			t.post(target.Event{Kind: target.Cloned, Child: child.id()})
			return
		}
		if t.action != nil {
			child.action = &target.Action{}
		}
		if settings.Threads {
			child.post(target.Event{Kind: target.ThreadStarted})
		}
		return
	}

	event, reported := target.Event{Kind: target.Forked, Child: child.id()}, settings.Forks
	if flags&unix.CLONE_VFORK != 0 {
		// The parent could not be stopped while it waited in the kernel, so it waits here.
		p.vforker, t.child = t, p
		event.Kind, reported = target.VForked, settings.VForks
	}
	if flags&unix.CLONE_VM != 0 {
		// Told of a fork, GDB would take the breakpoints out of the child, and so out of the parent.
		reported = reported && event.Kind == target.VForked
		child.joinRun()
	} else {
		child.separate(reported)
	}
	if reported {
		p.hidden = false
		t.post(event)
	} else {
		d.chores = append(d.chores, func() { _ = d.detach(p) })
	}
}

// separate gives a settled child, which has a copy of its parent's memory, its original code.
func (t *thread) separate(keepBreakpoints bool) {
	parent, s := t.space(), t.d.newSpace(t)
	t.process.space, t.gs, s.gadget = s, 0, parent.gadget
	t.flush()
	parent.dropLostInt3s(parent.int3s)
	parent.int3s.undoIn(s.memory)
	parent.patches.undoIn(s.memory)
	if parent.run != nil {
		parent.run.lowerSemaphores(s.memory)
	}
	s.mapped = append(s.mapped, parent.mapped...)
	s.unmapAll()
	for _, b := range parent.breakpoints {
		if keepBreakpoints {
			_ = s.insert(b.Breakpoint)
		}
	}
}

// adoptOrphans frees children whose parent was killed before it could tell of them.
func (d *debugger) adoptOrphans(parent *process) {
	for tid := range d.newborn {
		status := readStatus(target.ThreadID{PID: tid, TID: tid})
		if status.number("Tgid") != tid || d.processes[status.number("PPid")] != nil {
			continue
		}
		p := &process{pid: tid, space: parent.space, hidden: true}
		d.processes[tid] = p
		child := d.addThread(p, tid)
		d.awaitBirth(child)
		child.settle()
		child.regs.Gs_base = 0
		child.separate(false)
		d.chores = append(d.chores, func() { _ = d.detach(p) })
	}
}

// leaveSpace takes a process that has exited, execed or been detached out of its address space.
func (d *debugger) leaveSpace(p *process, why string) {
	if parent := p.vforker; parent != nil {
		p.vforker, parent.child = nil, nil
		parent.enlist()
	}
	s := p.space
	if s == nil {
		return
	}
	p.space = d.nowhere()
	if s.run != nil && s.run.owner == p {
		s.run.end(why)
	}
	switch sharers := s.processes(); {
	case len(sharers) == 0:
		s.close()
	case sharers[0].hidden:
		d.chores = append(d.chores, func() { _ = d.detach(sharers[0]) })
	}
}

// execed handles an exec, after which the process has one thread, numbered as its leader.
func (d *debugger) execed(p *process) {
	var action *target.Action
	former := &thread{tid: p.pid}
	if t := d.threads[int(former.eventMessage())]; t != nil {
		former, action = t, t.action
	}
	for tid, t := range d.threads {
		if t.process == p {
			t.retire()
			delete(d.threads, tid)
		}
	}
	d.leaveSpace(p, "the program called exec")
	t := d.addThread(p, p.pid)
	t.action, t.arrived, t.due, t.requeued = action, former.arrived, former.due, former.requeued
	p.space = d.newSpace(t)
	t.enter(eventStop)
	t.inCall = true
	t.settle()
	switch {
	case p.hidden:
		d.chores = append(d.chores, func() { _ = d.detach(p) })
	case t.watched().Execs:
		t.post(target.Event{Kind: target.Execed, Path: p.space.executable()})
	}
}

// mayGainPrivilege reports whether a hidden child's exec could be harmed by being traced.
func (t *thread) mayGainPrivilege() bool {
	return t.process.hidden && t.process.vforker != nil && os.Geteuid() != 0
}

// leaveBeforePrivilege detaches a hidden child that is about to exec a set-user-ID program,
// which Linux would otherwise run without its privileges.
func (t *thread) leaveBeforePrivilege() {
	if !t.inCall || t.raw.Orig_rax != unix.SYS_EXECVE {
		return
	}
	name, root := t.space().memory.text(t.raw.Rdi), "cwd"
	if filepath.IsAbs(name) {
		root = "root"
	}
	path := fmt.Sprintf("/proc/%d/%s/%s", t.tid, root, name)
	info, err := os.Stat(path)
	_, noCapabilities := unix.Getxattr(path, "security.capability", nil)
	if err == nil && (info.Mode()&(os.ModeSetuid|os.ModeSetgid) != 0 || noCapabilities == nil) && unix.Access(path, unix.X_OK) == nil {
		t.settle()
		t.d.letGo(t.process)
	}
}
