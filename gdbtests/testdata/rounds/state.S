/* Loads the machine from "before", passes two probe sites, and stores the machine in "after". */
#include "function.inc"

#define FLAGS 120
#define RED_ZONE 128
#define EXTENDED 256
#define GENERAL rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15

    .bss
    .balign 64
own_state: .zero 4096

    .text
function t_exchange_state
    .irp r, rbx, rbp, r12, r13, r14, r15
    push %\r
    .endr
    mov $0xe7, %eax
    xor %edx, %edx
    xsave own_state(%rip)
    xrstor before+EXTENDED(%rip)
    pushq before+FLAGS(%rip)
    popf
    .set i, 0
    .rept 16
    mov before+RED_ZONE+i(%rip), %rax
    mov %rax, i-128(%rsp)
    .set i, i+8
    .endr
    .set i, 0
    .irp r, GENERAL
    mov before+i(%rip), %\r
    .set i, i+8
    .endr

    .globl long_site, short_site
long_site:
    lea 0x1000(%rax), %rax
short_site:
    xchg %rax, %rbx
    xchg %rax, %rbx
    lea -0x1000(%rax), %rax

    .set i, 0
    .irp r, GENERAL
    mov %\r, after+i(%rip)
    .set i, i+8
    .endr
    .set i, 0
    .rept 16
    mov i-128(%rsp), %rax
    mov %rax, after+RED_ZONE+i(%rip)
    .set i, i+8
    .endr
    pushf
    popq after+FLAGS(%rip)
    cld
    mov $0xe7, %eax
    xor %edx, %edx
    xsave after+EXTENDED(%rip)
    xrstor own_state(%rip)
    .irp r, r15, r14, r13, r12, rbp, rbx
    pop %\r
    .endr
    ret
end t_exchange_state
