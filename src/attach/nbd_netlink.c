#include "attach/nbd_netlink.h"

#include <errno.h>
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>

#include "base/units.h"

struct exchange {
    struct nl_sock *socket;
    struct nl_msg *message;
    int index;   /* from the reply */
    int refusal; /* the kernel's errno, which libnl would blur */
};

static int on_reply(struct nl_msg *message, void *context)
{
    struct exchange *exchange = context;
    struct nlattr *index = nlmsg_find_attr(nlmsg_hdr(message), GENL_HDRLEN, NBD_ATTR_INDEX);
    if (index && nla_len(index) == sizeof(uint32_t))
        exchange->index = (int)nla_get_u32(index);
    return NL_OK;
}

static int on_refusal(struct sockaddr_nl *sender, struct nlmsgerr *refusal, void *context)
{
    (void)sender;
    ((struct exchange *)context)->refusal = refusal->error;
    return NL_STOP;
}

/* `end` follows, whatever this gives. */
static int begin(struct exchange *exchange, uint8_t command)
{
    *exchange = (struct exchange){nl_socket_alloc(), nlmsg_alloc(), -1, 0};
    if (!exchange->socket || !exchange->message || genl_connect(exchange->socket))
        return -ENOMEM;
    int family = genl_ctrl_resolve(exchange->socket, NBD_GENL_FAMILY_NAME);
    if (family < 0)
        return family == -NLE_NOMEM ? -ENOMEM : -ENOENT;
    if (nl_socket_modify_cb(exchange->socket, NL_CB_VALID, NL_CB_CUSTOM, on_reply, exchange) ||
        nl_socket_modify_err_cb(exchange->socket, NL_CB_CUSTOM, on_refusal, exchange) ||
        !genlmsg_put(exchange->message, NL_AUTO_PORT, NL_AUTO_SEQ, family, 0, 0, command, 0))
        return -ENOMEM;
    return 0;
}

/* Sends the message unless `result` is a failure. A reply, if one is due, comes first. */
static int end(struct exchange *exchange, int result)
{
    if (!result && (nl_send_auto(exchange->socket, exchange->message) < 0 ||
                    nl_wait_for_ack(exchange->socket) < 0))
        result = exchange->refusal ? exchange->refusal : -EIO;
    nlmsg_free(exchange->message);
    nl_socket_free(exchange->socket);
    return result;
}

static bool put_connection(struct nl_msg *message, const char *label, int fd)
{
    if (nla_put_string(message, NBD_ATTR_BACKEND_IDENTIFIER, label))
        return false;
    struct nlattr *list = nla_nest_start(message, NBD_ATTR_SOCKETS);
    struct nlattr *item = list ? nla_nest_start(message, NBD_SOCK_ITEM) : NULL;
    return item && !nla_put_u32(message, NBD_SOCK_FD, (uint32_t)fd) &&
           !nla_nest_end(message, item) && !nla_nest_end(message, list);
}

int nbd_netlink_check(void)
{
    struct exchange exchange;
    int result = begin(&exchange, NBD_CMD_STATUS);
    (void)end(&exchange, -ECANCELED);
    return result;
}

/*
 * Only with one connection and no timeout does the kernel wait for as long as a request takes.
 * Otherwise it drops a connection whenever one is late.
 */
int nbd_netlink_connect(const struct nbd_export *served, const char *label, uint64_t patience)
{
    struct exchange exchange;
    int result = begin(&exchange, NBD_CMD_CONNECT);
    struct nl_msg *message = exchange.message;
    if (!result && (nla_put_u64(message, NBD_ATTR_SIZE_BYTES, served->bytes) ||
                    nla_put_u64(message, NBD_ATTR_BLOCK_SIZE_BYTES, served->sector_bytes) ||
                    nla_put_u64(message, NBD_ATTR_SERVER_FLAGS, served->flags) ||
                    nla_put_u64(message, NBD_ATTR_TIMEOUT, 0) ||
                    nla_put_u64(message, NBD_ATTR_DEAD_CONN_TIMEOUT, patience / SECOND) ||
                    !put_connection(message, label, served->fd)))
        result = -ENOMEM;
    result = end(&exchange, result);
    if (result)
        return result;
    return exchange.index < 0 ? -EPROTO : exchange.index;
}

int nbd_netlink_reconnect(uint32_t index, const char *label, int fd)
{
    struct exchange exchange;
    int result = begin(&exchange, NBD_CMD_RECONFIGURE);
    if (!result && (nla_put_u32(exchange.message, NBD_ATTR_INDEX, index) ||
                    !put_connection(exchange.message, label, fd)))
        result = -ENOMEM;
    return end(&exchange, result);
}

int nbd_netlink_resize(uint32_t index, const char *label, uint64_t bytes)
{
    struct exchange exchange;
    int result = begin(&exchange, NBD_CMD_RECONFIGURE);
    if (!result && (nla_put_u32(exchange.message, NBD_ATTR_INDEX, index) ||
                    nla_put_string(exchange.message, NBD_ATTR_BACKEND_IDENTIFIER, label) ||
                    nla_put_u64(exchange.message, NBD_ATTR_SIZE_BYTES, bytes)))
        result = -ENOMEM;
    return end(&exchange, result);
}

int nbd_netlink_disconnect(uint32_t index)
{
    struct exchange exchange;
    int result = begin(&exchange, NBD_CMD_DISCONNECT);
    if (!result && nla_put_u32(exchange.message, NBD_ATTR_INDEX, index))
        result = -ENOMEM;
    return end(&exchange, result);
}
