// The links that the kernel's own queues cannot make: delay, jitter, policers, CoDel, frames, slots, traces.
//
// One process carries every such link of a testbed. It runs in a namespace of its own, where each link has two
// veth ends, reads frames from one packet socket and writes each to the other end when it is due. That needs
// no device file, so it works in a user namespace. probing/_sim/stepped.py is the same queue in virtual time:
// change the two together. _emulator.py starts it, and writes the numbers that `read_way` reads.
//
// Invariants:
// - A packet's fate follows from the kernel's stamp of its arrival, not from when we read it. So if we are
//   kept waiting, packets come out late, but rates, queues and drops stay right.
// - A lane's packets leave in the order in which they came, and none before it is due.
// - No packet is due sooner than its link's delay after it arrives. So we sleep through arrivals, and read
//   them when we wake for a departure or before that delay is over.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/virtio_net.h>
#include <math.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

// A wake-up costs more than a packet, and TCP does not feel this little, so its packets may wait for company.
// Everything else leaves on time.
static const double TCP_SLACK_S = 400e-6;
static const double LATE_S = 1e-3;        // what the counters call late
static const double MAX_SLEEP_S = 5e-3;   // while packets flow; the ring holds many times this
static const double ROUNDING = 1 + 1e-6;  // must not drop a packet that just fits
static const double CODEL_MEMORY = 16;    // intervals (RFC 8289, section 5.5)
enum {
    RING_BYTES = 32 << 20,  // 0.2 s of a gigabit
    BLOCK_BYTES = 128 << 10,
    FRAME_OVERHEAD_BYTES = 256,
    VNET_BYTES = sizeof(struct virtio_net_hdr),  // carries an unfinished checksum across
    SHORT_SLICE_NS = 100000,
    PRIORITY = 20,
};

enum { THROUGH, HELD, COMPETING, ENDING, LANES };  // ENDING: cross traffic and lost packets, only counted

typedef struct Packet {
    struct Packet *next, *next_in_frame;
    double due_s, jitter_s, frame_starts_s;
    int size_bytes, stored_bytes, punctual, to_pass;
    unsigned char data[];
} Packet;

typedef struct { Packet *head, *tail; int punctual; } Lane;
typedef struct { uint64_t sent_packets, sent_bytes, dropped_packets, late_packets; } Counters;

// One direction of one link. A rate of 0 means that the kernel has shaped the packets already.
typedef struct {
    double byte_s, queue_bytes, bucket_bytes, delay_s, jitter_s, loss, reorder, policer_bytes_per_s,
        policer_bucket_bytes, codel_target_s, frame_packets, slot_s, competing_delay_s, *trace_s, *trace_work_s;
    int in, out, trace_points;
    double free_s, tokens_bytes, refilled_s, frame_starts_s, drop_from_s, next_drop_s;
    int dropping, drop_count, first_drop_count, in_frame;
    Packet *frame;  // the latest packet of the frame that is being filled
    Lane lanes[LANES];
    Counters *counters;
} Way;

static double codel_interval_s, min_frame_wait_s, max_frame_wait_s, max_hold_s, overtaken_by;
static time_t began_s;

static void fail(const char *doing) {
    perror(doing);
    exit(1);
}

static void *allocate(size_t size) {
    void *memory = malloc(size);
    if (!memory) fail("allocate");
    return memory;
}

static double clock_s(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (now.tv_sec - began_s) + now.tv_nsec * 1e-9;
}

static double number(void) {
    double value;
    if (scanf("%lf", &value) != 1) fail("read the links");
    return value;
}

static int device(void) {
    char name[IFNAMSIZ];
    int index = scanf("%15s", name) == 1 ? if_nametoindex(name) : 0;
    if (!index) fail("find a device");
    return index;
}

static void read_way(Way *w) {
    *w = (Way){.drop_from_s = INFINITY, .next_drop_s = -INFINITY};
    w->in = device(), w->out = device();
    double *fields[] = {&w->byte_s, &w->queue_bytes, &w->bucket_bytes, &w->delay_s, &w->jitter_s, &w->loss,
                        &w->reorder, &w->policer_bytes_per_s, &w->policer_bucket_bytes, &w->codel_target_s,
                        &w->frame_packets, &w->slot_s, &w->competing_delay_s};
    for (size_t i = 0; i < sizeof fields / sizeof *fields; i++) *fields[i] = number();
    w->tokens_bytes = w->policer_bucket_bytes;
    w->trace_points = number();
    w->trace_s = allocate((2 * w->trace_points + 1) * sizeof(double));
    w->trace_work_s = w->trace_s + w->trace_points;
    for (int i = 0; i < 2 * w->trace_points; i++) w->trace_s[i] = number();
}

// Between time and the work done by then, in seconds at the mean rate.
static double convert(const Way *w, double value, const double *known, const double *wanted) {
    if (!w->trace_points) return value;
    int low = 0, high = w->trace_points - 1;
    double lap_s = known[high], within = fmod(value, lap_s);
    while (high - low > 1) *(known[(low + high) / 2] > within ? &high : &low) = (low + high) / 2;
    double part = (within - known[low]) / (known[high] - known[low]);
    return value - within + wanted[low] + part * (wanted[high] - wanted[low]);
}

static double work_by(const Way *w, double time_s) { return convert(w, time_s, w->trace_s, w->trace_work_s); }
static double time_of(const Way *w, double work_s) { return convert(w, work_s, w->trace_work_s, w->trace_s); }

static int codel_drops(Way *w, double now_s, double waited_s) {
    if (waited_s < w->codel_target_s) {
        w->drop_from_s = INFINITY, w->dropping = 0;
        return 0;
    }
    w->drop_from_s = fmin(w->drop_from_s, now_s + codel_interval_s);
    if (now_s < (w->dropping ? w->next_drop_s : w->drop_from_s)) return 0;
    if (w->dropping) {
        w->drop_count++;
    } else {
        int recent = now_s - w->next_drop_s < CODEL_MEMORY * codel_interval_s;
        w->drop_count = w->first_drop_count = recent ? fmax(1, w->drop_count - w->first_drop_count) : 1;
        w->dropping = 1, w->next_drop_s = now_s;
    }
    w->next_drop_s += codel_interval_s / sqrt(w->drop_count);
    return 1;
}

// When the packet leaves the queue, or NaN if it is dropped.
static double offer(Way *w, double now_s, int size_bytes) {
    if (w->policer_bytes_per_s) {
        double earned_bytes = fmax(0, now_s - w->refilled_s) * w->policer_bytes_per_s;
        w->tokens_bytes = fmin(w->policer_bucket_bytes, w->tokens_bytes + earned_bytes);
        w->refilled_s = fmax(now_s, w->refilled_s);
        if (w->tokens_bytes < size_bytes) return NAN;
        w->tokens_bytes -= size_bytes;
    }
    if (!w->byte_s) return now_s;
    double work_s = size_bytes * w->byte_s, credit_s = w->bucket_bytes * w->byte_s;
    double start_s = fmax(now_s, w->free_s), served_s = fmax(now_s, start_s - credit_s);
    double ahead_s = work_by(w, start_s) - work_by(w, now_s);
    if (ahead_s + work_s > (w->queue_bytes * w->byte_s + credit_s) * ROUNDING) return NAN;
    if (w->codel_target_s && codel_drops(w, served_s, served_s - now_s)) return NAN;
    if (w->frame_packets && (now_s >= w->frame_starts_s || w->in_frame >= w->frame_packets)) {
        start_s += min_frame_wait_s + drand48() * (max_frame_wait_s - min_frame_wait_s);
        w->frame_starts_s = start_s, w->in_frame = 0, w->frame = NULL;
    }
    w->in_frame += w->frame_packets > 0;
    w->free_s = time_of(w, work_by(w, start_s) + work_s);
    return fmax(now_s, w->free_s - credit_s);
}

static void append(Lane *lane, Packet *p) {
    if (lane->head) p->due_s = fmax(p->due_s, lane->tail->due_s);
    *(lane->head ? &lane->tail->next : &lane->head) = p;
    lane->tail = p, lane->punctual += p->punctual;
}

// Cross traffic is addressed to a neighbour that does not exist, and competing TCP to an odd address of
// 198.18.0.0/15 (see _cross.py).
static void admit(Way *w, double now_s, const unsigned char *frame, int frame_bytes) {
    const unsigned char *ip = frame + ETH_HLEN;
    int size_bytes = frame_bytes - ETH_HLEN, v4 = ip[0] >> 4 == 4, protocol = v4 ? ip[9] : ip[6];
    double due_s = offer(w, now_s, size_bytes);
    if (isnan(due_s)) {
        w->counters->dropped_packets++;
        return;
    }
    due_s = (w->slot_s ? ceil(due_s / w->slot_s) * w->slot_s : due_s) + w->delay_s;
    int lane = frame[ETH_ALEN - 1] != 1 || drand48() < w->loss               ? ENDING
               : v4 && ip[16] == 198 && (ip[17] & ~1) == 18 && (ip[19] & 1) ? COMPETING
               : drand48() < w->reorder                                     ? HELD
                                                                            : THROUGH;
    int stored_bytes = lane == ENDING ? 0 : VNET_BYTES + frame_bytes;
    Packet *p = allocate(sizeof(Packet) + stored_bytes);
    *p = (Packet){.size_bytes = size_bytes, .stored_bytes = stored_bytes, .to_pass = overtaken_by};
    memcpy(p->data, frame - VNET_BYTES, stored_bytes);
    p->punctual = lane != ENDING && protocol != IPPROTO_TCP;
    p->jitter_s = lane == COMPETING ? w->competing_delay_s : -w->jitter_s * log(1 - drand48());
    if (lane == HELD) p->jitter_s += max_hold_s;
    if (w->frame_packets) p->next_in_frame = w->frame, w->frame = p, p->frame_starts_s = w->frame_starts_s;
    // The rest of its frame arrives with it. A packet's own extra delay stays, and holds up those behind it.
    for (Packet *q = p->next_in_frame; q; q = q->next_in_frame) q->due_s = fmax(q->due_s, due_s + q->jitter_s);
    p->due_s = due_s + p->jitter_s;
    append(&w->lanes[lane], p);
    for (Packet *q = w->lanes[HELD].head; q && lane == THROUGH; q = q->next)
        if (--q->to_pass == 0) q->due_s = fmin(q->due_s, p->due_s);
}

// Sends what is due, and returns when we must next wake for this way.
static double release(Way *w, int sock, double now_s) {
    struct sockaddr_ll to = {.sll_family = AF_PACKET, .sll_ifindex = w->out};
    double wake_s = INFINITY;
    for (Lane *lane = w->lanes; lane < w->lanes + LANES; lane++) {
        for (Packet *p; (p = lane->head) && p->due_s <= now_s; free(p)) {
            lane->head = p->next, lane->punctual -= p->punctual;
            if (p->frame_starts_s == w->frame_starts_s) w->frame = NULL;
            w->counters->sent_packets++, w->counters->sent_bytes += p->size_bytes;
            if (!p->stored_bytes) continue;
            w->counters->late_packets += now_s - p->due_s > LATE_S;
            memcpy(&to.sll_protocol, p->data + VNET_BYTES + 2 * ETH_ALEN, sizeof to.sll_protocol);
            if (sendto(sock, p->data, p->stored_bytes, MSG_DONTWAIT, (struct sockaddr *)&to, sizeof to) < 0)
                w->counters->dropped_packets++;
        }
        if (!lane->head) continue;
        double slack_s = lane == w->lanes + ENDING ? MAX_SLEEP_S : lane->punctual ? 0 : TCP_SLACK_S;
        wake_s = fmin(wake_s, lane->head->due_s + slack_s);
    }
    return wake_s;
}

static void set_option(int sock, int name, int value) {
    if (setsockopt(sock, SOL_PACKET, name, &value, sizeof value)) fail("set up a packet socket");
}

static int open_socket(int protocol) {
    int sock = socket(AF_PACKET, SOCK_RAW, htons(protocol)), most = RING_BYTES;
    if (sock < 0) fail("open a packet socket");
    set_option(sock, PACKET_VNET_HDR, 1);
    // A frame counts against its sender for as long as it waits in a later shaper.
    if (setsockopt(sock, SOL_SOCKET, SO_SNDBUFFORCE, &most, sizeof most))
        setsockopt(sock, SOL_SOCKET, SO_SNDBUF, &most, sizeof most);
    return sock;
}

// Real time where that is allowed. Elsewhere a short slice, with which Linux 6.12 lets us take a core as we wake.
static void ask_for_priority(void) {
    struct { uint32_t size, policy; uint64_t flags; int32_t nice; uint32_t priority; uint64_t runtime_ns, unused[2]; }
        slice = {.size = sizeof slice, .nice = getpriority(PRIO_PROCESS, 0), .runtime_ns = SHORT_SLICE_NS};
    prctl(PR_SET_TIMERSLACK, 1);
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){PRIORITY})) syscall(SYS_sched_setattr, 0, &slice, 0);
}

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    srand48(number());
    codel_interval_s = number(), min_frame_wait_s = number(), max_frame_wait_s = number();
    max_hold_s = number(), overtaken_by = number();
    int mtu_bytes = number(), count = number(), slot_bytes = TPACKET_ALIGNMENT, last_device = 0;
    Way *ways = allocate(count * sizeof(Way));
    Counters *counters = mmap(NULL, count * sizeof(Counters), PROT_WRITE, MAP_SHARED, open(argv[1], O_RDWR), 0);
    if (counters == MAP_FAILED) fail(argv[1]);
    double unread_s = MAX_SLEEP_S;  // how long an arrival can be left unread
    for (Way *w = ways; w < ways + count; w++) {
        read_way(w);
        w->counters = counters++;
        unread_s = fmin(unread_s, w->delay_s / 2), last_device = fmax(last_device, w->in);
    }
    Way **by_device = memset(allocate((last_device + 1) * sizeof(Way *)), 0, (last_device + 1) * sizeof(Way *));
    for (Way *w = ways; w < ways + count; w++) by_device[w->in] = w;

    while (slot_bytes < mtu_bytes + FRAME_OVERHEAD_BYTES) slot_bytes *= 2;
    struct tpacket_req shape = {BLOCK_BYTES, RING_BYTES / BLOCK_BYTES, slot_bytes, RING_BYTES / slot_bytes};
    int in = open_socket(ETH_P_ALL), out = open_socket(0), on = 1;
    set_option(in, PACKET_VERSION, TPACKET_V2);
    set_option(in, PACKET_IGNORE_OUTGOING, 1);
    set_option(out, PACKET_QDISC_BYPASS, 1);
    setsockopt(in, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on);  // stamp as the frame is sent, before any backlog
    if (setsockopt(in, SOL_PACKET, PACKET_RX_RING, &shape, sizeof shape)) fail("make a packet ring");
    unsigned char *ring = mmap(NULL, RING_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, in, 0);
    if (ring == MAP_FAILED) fail("map a packet ring");
    ask_for_priority();
    double origin_s = clock_s(CLOCK_MONOTONIC);
    began_s = origin_s, origin_s -= began_s;
    puts("ready"), fflush(stdout);

    for (size_t slot = 0;;) {
        // Stamps are on the wall clock, which can step.
        double now_s = clock_s(CLOCK_MONOTONIC) - origin_s, wall_s = clock_s(CLOCK_REALTIME), read_s = now_s;
        for (;; slot = (slot + 1) % shape.tp_frame_nr) {
            struct tpacket2_hdr *head = (void *)(ring + slot * slot_bytes);
            if (!(__atomic_load_n(&head->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER)) break;
            int index = ((struct sockaddr_ll *)((char *)head + TPACKET_ALIGN(sizeof *head)))->sll_ifindex;
            double age_s = wall_s - ((time_t)head->tp_sec - began_s) - head->tp_nsec * 1e-9;
            if (index <= last_device && by_device[index] && head->tp_snaplen == head->tp_len)
                admit(by_device[index], fmax(0, now_s - fmax(age_s, -LATE_S)),
                      (unsigned char *)head + head->tp_mac, head->tp_len);
            __atomic_store_n(&head->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
        }
        double wake_s = INFINITY;
        for (Way *w = ways; w < ways + count; w++) wake_s = fmin(wake_s, release(w, out, now_s));
        // With nothing in flight, or a link of almost no delay, an arrival has to wake us.
        int listen = isinf(wake_s) || unread_s < TCP_SLACK_S;
        if (!listen) wake_s = fmin(wake_s, read_s + unread_s);
        double wait_s = fmin(wake_s - (clock_s(CLOCK_MONOTONIC) - origin_s), 0.5);
        if (wait_s > 0) ppoll(&(struct pollfd){in, POLLIN, 0}, listen, &(struct timespec){0, wait_s * 1e9}, NULL);
    }
}
