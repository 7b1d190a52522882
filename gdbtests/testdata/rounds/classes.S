/* One function for each class of instruction. Each takes 0, 1 or 2, and returns a value that
 * depends on every instruction in it. */
#include "function.inc"

#define AVX2 1
#define AVX512 2

.macro begin name, needs=0
    .pushsection entries, "aw"
    .quad \name, \needs
    .popsection
    function \name
.endm

/* Appends the carry flag to rax. */
.macro note_carry
    adc %rax, %rax
.endm

    .data
    .balign 64
table:  .quad 0x0102030405060708, 0x1112131415161718, 3, 4, 5, 6, 7, 8
cell:   .zero 64
text:   .asciz "the quick brown fox"
callee: .quad t_return_address
landing: .quad landed
cases:  .quad case0, case1, case2

    .text
    .balign 16
begin t_rip_relative
    endbr64
    mov %rdi, cell(%rip)
    movl $0x12345678, cell+8(%rip)
    movw $0x4321, cell+12(%rip)
    addq $3, cell(%rip)
    mov table(%rip), %rax
    lea table(%rip), %rcx
    add %rcx, %rax
    cmpb $4, cell(%rip)
    note_carry
    imul $1000, cell+8(%rip), %rdx
    lock xadd %rdx, cell(%rip)
    testl $0x100, cell(%rip)
    setz %dl
    pushq cell(%rip)
    popq cell+16(%rip)
    crc32q cell+16(%rip), %rdx
    add %rdx, %rax
    ret
end t_rip_relative

    .balign 16
begin t_implicit_registers
    push %rbx
    .cfi_adjust_cfa_offset 8
    mov %rdi, cell(%rip)
    movq $0, cell+8(%rip)
    mov %rdi, %rax
    xor %edx, %edx
    mov $7, %ebx
    mov $9, %ecx
    lock cmpxchg16b cell(%rip)
    mov $1, %eax
    mulq cell(%rip)
    divq cell+8(%rip)
    lea table(%rip), %rbx
    xlat
    pop %rbx
    .cfi_adjust_cfa_offset -8
    ret
end t_implicit_registers

    .balign 16
begin t_sse_and_x87
    movdqu table(%rip), %xmm0
    pshufd $0x1b, table(%rip), %xmm1
    pshufb table(%rip), %xmm1
    palignr $3, table+16(%rip), %xmm0
    paddq %xmm1, %xmm0
    movq %xmm0, %rax
    fildl table+16(%rip)
    fimull table+24(%rip)
    fistpll cell(%rip)
    add cell(%rip), %rax
    ret
end t_sse_and_x87

    .balign 16
begin t_vex, AVX2
    vmovdqu table(%rip), %ymm0
    vpaddd table+32(%rip), %ymm0, %ymm9
    vpshufd $0x1b, table(%rip), %ymm1
    vpblendvb %ymm1, table(%rip), %ymm9, %ymm2
    vpermq $0x4e, table(%rip), %ymm3
    vpxor %ymm3, %ymm2, %ymm2
    vextracti128 $1, %ymm2, cell(%rip)
    rorx $7, cell(%rip), %rax
    andn table(%rip), %rdi, %rcx
    vzeroupper
    add %rcx, %rax
    vzeroall
    ret
end t_vex

    .balign 16
begin t_evex, AVX512
    vmovdqu64 table(%rip), %zmm16
    kmovw table(%rip), %k1
    vpaddq table+8(%rip){1to8}, %zmm16, %zmm17
    vpternlogd $0x96, table(%rip), %zmm16, %zmm17{%k1}
    lea cell(%rip), %rcx
    vmovdqu64 %zmm17, (%rcx)
    vpaddq -64(%rcx), %zmm17, %zmm18
    vmovdqu64 %zmm18, cell(%rip)
    mov cell(%rip), %rax
    add cell+8(%rip), %rax
    add cell+56(%rip), %rax
    ret
end t_evex

.macro each_condition width
    xor %eax, %eax
    cmp $1, %rdi
    .irp cc, o, no, b, ae, e, ne, be, a, s, ns, p, np, l, ge, le, g
    lea (%rax,%rax), %rax
    \width j\cc 1f
    lea 1(%rax), %rax
1:
    .endr
    ret
.endm

    .balign 16
begin t_short_branches
    each_condition {disp8}
end t_short_branches

    .balign 16
begin t_near_branches
    each_condition {disp32}
end t_near_branches

    .balign 16
begin t_jumps
    mov %edi, %eax
    jmp 2f
1:  inc %eax
    {disp32} jmp 3f
2:  add %eax, %eax
    jmp 1b
3:  test %edi, %edi
    jz,pt 4f
    inc %eax
4:  bnd jmp 5f
    inc %eax
5:  ret
end t_jumps

    .balign 16
begin t_loops
    xor %eax, %eax
    mov %edi, %ecx
    jrcxz 2f
1:  inc %eax
    loop 1b
2:  mov $4, %ecx
3:  add %ecx, %eax
    cmp %edi, %ecx
    loopne 3b
    mov $3, %cl
4:  add %ecx, %eax
    test %edi, %edi
    loope 4b
    mov %rdi, %rcx
    shl $31, %rcx
    jecxz 5f
    not %eax
5:  ret
end t_loops

    .balign 16
function t_return_address
    add (%rsp), %rax
    ret
end t_return_address

function t_pop_argument
    add 8(%rsp), %rax
    ret $8
end t_pop_argument

    .balign 16
begin t_calls
    xor %eax, %eax
    call t_return_address
    lea t_return_address(%rip), %rcx
    call *%rcx
    call *%rcx
    mov %rcx, %r11
    notrack call *%r11
    call *callee(%rip)
    lea callee(%rip), %rdx
    call *(%rdx)
    push %rcx
    call *(%rsp)
    push %rdi
    call *8(%rsp)
    call t_pop_argument
    mov %rcx, -8(%rsp)
    call *-8(%rsp)
    mov %rcx, -16(%rsp)
    call *-16(%rsp)
    pop %rcx
    bnd call t_return_address
    call 1f
1:  pop %rcx
    add %rcx, %rax
    jmp t_return_address
end t_calls

    .balign 16
begin t_indirect_jumps
    mov %edi, %eax
    jmp *landing(%rip)
    not %eax
landed:
    lea cases(%rip), %rcx
    notrack jmp *(%rcx,%rdi,8)
case0:
    inc %eax
case1:
    inc %eax
case2:
    lea 1f(%rip), %rdx
    jmp *%rdx
    not %eax
1:  lea 2f(%rip), %rdx
    mov %rdx, -8(%rsp)
    jmp *-8(%rsp)
    not %eax
2:  lea 3f(%rip), %rdx
    push %rdx
    ret
3:  inc %eax
    test %edi, %edi
    jz 4f
    rep ret
4:  bnd ret
end t_indirect_jumps

    .balign 16
begin t_syscalls
    mov $39, %eax /* getpid */
    syscall
    mov %rax, %rdx
    mov $-1, %edi
    xor %eax, %eax
    mov $3, %al /* close */
    syscall
    add %rdx, %rax
    ret
end t_syscalls

    .balign 16
begin t_strings
    mov %edi, %r8d
    lea cell(%rip), %rdi
    mov %r8, %rax
    mov $8, %ecx
    rep stosq
    lea text(%rip), %rsi
    lea cell(%rip), %rdi
    lea 3(%r8), %ecx
    rep movsb
    movsb
    lea text(%rip), %rsi
    lea cell(%rip), %rdi
    mov $12, %cl
    repe cmpsb
    mov %ecx, %edx
    std
    lea text+18(%rip), %rdi
    mov $'b', %al
    mov $19, %cl
    repne scasb
    lodsb
    cld
    add %rsi, %rax
    add %rdi, %rax
    add %rdx, %rax
    ret
end t_strings

    .balign 16
begin t_prefixes_and_stack
    enter $16, $0
    mov %fs:0, %rax
    lea -1(%edi), %rcx
    data16 add %rcx, %rax
    movabs $0x1122334455667788, %rdx
    add %dx, %ax
    add %rsp, %rax
    pushq %rsp
    pop %rdx
    pushw %ax
    popw %cx
    stc
    pushf
    clc
    pop %rsi
    and $1, %esi
    add %rsi, %rax
    pause
    mfence
    prefetcht0 table(%rip)
    nopw 0(%rax,%rax)
    add %rcx, %rax
    add %rdx, %rax
    leave
    ret
end t_prefixes_and_stack

    .balign 16
begin t_red_zone
    mov %rdi, -8(%rsp)
    mov %rsp, -128(%rsp)
    mov -8(%rsp), %rax
    add -128(%rsp), %rax
    ret
end t_red_zone

    .balign 16
begin t_one_byte_run
    xchg %eax, %edi
    mov $5, %edx
    mov $3, %ecx
1:  push %rax
    push %rdx
    pop %rax
    pop %rdx
    stc
    cmc
    lahf
    cwtl
    nop
    xchg %eax, %edx
    loop 1b
    add %edx, %eax
    ret
end t_one_byte_run

/* The branch skips a prefix, as older versions of glibc's locks do. */
    .balign 16
begin t_branch_into_instruction
    mov %edi, %eax
    mov %rdi, cell(%rip)
    lea cell(%rip), %rdx
    test %edi, %edi
    jz 1f
    lock
1:  xadd %eax, (%rdx)
    add (%rdx), %eax
    ret
end t_branch_into_instruction

/* Functions that are shorter than a jump, with no padding between them. */
begin t_tiny1
    xchg %eax, %edi
    ret
end t_tiny1
function t_tiny2
    ret
end t_tiny2
begin t_tiny3
    push %rdi
    pop %rax
    jmp t_tiny2
end t_tiny3

.macro straddle name, boundary
    .balign \boundary
    .skip \boundary - 7, 0xcc
begin \name
    mov $0x01020304, %eax
    add $0x10203040, %eax
    add %edi, %eax
    ret
end \name
.endm
    straddle t_across_cache_line, 64
    straddle t_across_page, 4096

    .balign 16
