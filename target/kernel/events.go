package kernel

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/elfinfo"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/target/kernel/internal/bpfgen"
	"github.com/tpserver/tpserver/target/kernel/internal/record"
)

// tracefs is the file system that lists trace events.
type tracefs struct{ root *os.File }

// openTracefs makes a mount that only the server sees, if the system has none.
func openTracefs() (*tracefs, error) {
	for _, dir := range []string{"/sys/kernel/tracing", "/sys/kernel/debug/tracing"} {
		if unix.Access(path.Join(dir, "available_events"), unix.R_OK) == nil {
			root, err := os.Open(dir)
			return &tracefs{root}, err
		}
	}
	fs, err := unix.Fsopen("tracefs", unix.FSOPEN_CLOEXEC)
	mount := -1
	if err == nil {
		defer unix.Close(fs)
		if err = unix.FsconfigCreate(fs); err == nil {
			mount, err = unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY)
		}
	}
	if errors.Is(err, unix.ENODEV) {
		return nil, errors.New("this kernel has no trace events; use one with CONFIG_EVENT_TRACING")
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the list of trace events (%w); run tpserver as root, "+
			"or mount tracefs at /sys/kernel/tracing for its user to read", err)
	}
	return &tracefs{os.NewFile(uintptr(mount), "tracefs")}, nil
}

func (t *tracefs) read(name string) (string, error) {
	data, err := os.ReadFile(fmt.Sprintf("/proc/self/fd/%d/%s", t.root.Fd(), name))
	if err != nil {
		err = fmt.Errorf("cannot read %s in tracefs: %w", name, errors.Unwrap(err))
	}
	return string(data), err
}

// event is a trace event.
type event struct {
	group, name string
	// symbol is the marker. It is the function whose parameters are the event's arguments, or
	// for a system call, which has no such function, the data that describes the event.
	symbol symbol
}

func (e *event) String() string { return e.group + "/" + e.name }

func (e *event) isSyscall() bool { return e.group == "syscalls" }

func (k *kernel) listEvents(c *catalog) ([]*event, error) {
	if c.events != nil {
		return c.events, nil
	}
	if k.tracefs == nil {
		opened, err := openTracefs()
		if err != nil {
			return nil, err
		}
		k.tracefs = opened
	}
	list, err := k.tracefs.read("available_events")
	for line := range strings.FieldsSeq(list) {
		e := new(event)
		e.group, e.name, _ = strings.Cut(line, ":")
		name := iteratorPrefix + e.name
		if e.isSyscall() {
			name = strings.NewReplacer("sys_enter_", "event_enter__", "sys_exit_", "event_exit__").Replace(e.name)
		}
		if e.symbol = c.named[name]; e.symbol.addr != 0 {
			c.events = append(c.events, e)
		}
	}
	return c.events, err
}

// findEvent returns nil if no event matches.
func (k *kernel) findEvent(c *catalog, match func(*event) bool) (*event, error) {
	events, err := k.listEvents(c)
	for _, e := range events {
		if match(e) {
			return e, nil
		}
	}
	return nil, err
}

func (k *kernel) format(e *event) (*record.Format, error) {
	text, err := k.tracefs.read(path.Join("events", e.group, e.name, "format"))
	if err != nil {
		return nil, err
	}
	return record.Parse(text)
}

// marker describes an event's arguments, but not its record.
func (k *kernel) marker(e *event) (target.Marker, error) {
	m := target.Marker{Addr: e.symbol.addr, Name: e.String()}
	if e.isSyscall() {
		return m, nil
	}
	params, err := k.parameters(e)
	var declarations []string
	for n, p := range params {
		m.Args = append(m.Args, argument(n, p.Type))
		declarations = append(declarations, strings.TrimSpace(declare(p.Type)+p.Name))
	}
	m.Detail = strings.Join(declarations, ", ")
	return m, err
}

func (k *kernel) parameters(e *event) ([]btf.FuncParam, error) {
	spec, err := k.types.Kernel()
	if err == nil && e.symbol.module != "" {
		spec, err = k.types.Module(e.symbol.module)
	}
	if err != nil {
		return nil, fmt.Errorf("the arguments of %v are unknown: %w", e, errNoBTF)
	}
	var (
		function *btf.Func
		handler  *btf.Typedef // has the same parameters, without names
		proto    btf.Type
	)
	if spec.TypeByName(e.symbol.name, &function) == nil {
		proto = function.Type
	} else if spec.TypeByName("btf_trace_"+e.name, &handler) == nil {
		if pointer, ok := handler.Type.(*btf.Pointer); ok {
			proto = pointer.Target
		}
	}
	if proto, ok := proto.(*btf.FuncProto); ok && len(proto.Params) > 0 {
		return proto.Params[1:], nil
	}
	return nil, fmt.Errorf("the kernel's BTF does not describe the arguments of %v; trace one of its call sites instead", e)
}

func argument(n int, t btf.Type) elfinfo.Arg {
	size, _ := btf.Sizeof(t) // an argument without a size is unreadable
	signed := false
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Int:
		signed = t.Encoding == btf.Signed
	case *btf.Enum:
		signed = t.Signed
	}
	return bpfgen.Argument(n, size, signed)
}

// declare spells a type as it stands before a name in C.
func declare(t btf.Type) string {
	switch t := t.(type) {
	case *btf.Pointer:
		return declare(t.Target) + "*"
	case *btf.Const:
		return "const " + declare(t.Type)
	case *btf.Volatile:
		return declare(t.Type)
	case *btf.TypeTag:
		return declare(t.Type)
	case *btf.Struct, *btf.Fwd:
		return "struct " + t.TypeName() + " "
	case *btf.Union:
		return "union " + t.Name + " "
	case *btf.Enum:
		return "enum " + t.Name + " "
	}
	if t.TypeName() == "" {
		return "void "
	}
	return t.TypeName() + " "
}
