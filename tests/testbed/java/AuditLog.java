import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.util.Arrays;
import java.util.HashSet;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ExecutionException;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.acl.AclBinding;
import org.apache.kafka.common.acl.AclOperation;
import org.apache.kafka.common.errors.TopicExistsException;
import org.apache.kafka.common.protocol.ApiKeys;
import org.apache.kafka.common.requests.RequestContext;
import org.apache.kafka.common.serialization.StringSerializer;
import org.apache.kafka.server.authorizer.Action;

/**
 * Writes logins and decisions to _redpanda.audit_log in Redpanda's shape, with every event type on, as docs/audit.md sets them.
 * As there, events wait in a queue, and one that differs from a queued one only in the resource's name adds to its count.
 */
final class AuditLog {
    private static final String TOPIC = "_redpanda.audit_log", SERVICE = "kafka rpc protocol", CLIENT = "audit-log";
    private static final int PARTITIONS = 12, DRAIN_MILLISECONDS = 500, MOST_CONNECTIONS = 100_000;
    private static final ObjectMapper JSON = new ObjectMapper();
    private static final Set<List<Object>> loggedIn = new HashSet<>();
    private static Map<List<Object>, ObjectNode> queue = new LinkedHashMap<>();
    private static Thread writer;

    /** The broker and the controller each have an authorizer, and share one log. */
    static synchronized void start(Map<String, ?> broker) {
        if (writer != null) return;
        Map<String, Object> client = Map.of(
            "bootstrap.servers", broker.get("advertised.listeners").toString().split(",")[0].split("//")[1],
            "client.id", CLIENT,
            "security.protocol", "SASL_PLAINTEXT",
            "sasl.mechanism", "PLAIN",
            "sasl.jaas.config", broker.get("listener.name.plain.plain.sasl.jaas.config"),
            "enable.idempotence", false);
        writer = new Thread(() -> write(client), CLIENT);
        writer.setDaemon(true);
        writer.start();
    }

    /** Kafka makes some checks that Redpanda does not, and asks itself about its own requests. */
    static boolean covers(RequestContext context, Action action) {
        var operation = action.operation();
        if (CLIENT.equals(context.clientId()) || !(action.logIfAllowed() || action.logIfDenied())) return false;
        return switch (context.header.apiKey()) {
            case CREATE_TOPICS -> operation == AclOperation.CREATE;
            case DESCRIBE_QUORUM -> false;
            case METADATA -> operation == AclOperation.DESCRIBE;
            default -> operation != AclOperation.CLUSTER_ACTION && context.header.apiKey() != ApiKeys.ENVELOPE;
        };
    }

    /** `acl` is the first that matched, or null. */
    static synchronized void add(RequestContext context, Action action, boolean allowed, boolean superuser, AclBinding acl) {
        login(context);
        String user = context.principal().getName(), call = word(context.header.apiKey());
        int activity = switch (action.operation()) {
            case CREATE -> 1;
            case READ, DESCRIBE_CONFIGS -> 2;
            case DELETE -> 4;
            default -> 3;
        };
        var key = Arrays.<Object>asList(user, call, activity, allowed, acl, context.clientAddress, context.clientPort, context.clientId());
        if (merged(key)) return;
        var event = enqueue(key, context, 6003, activity, allowed);
        event.putObject("api").put("operation", call).putObject("service").put("name", SERVICE);
        var resource = action.resourcePattern();
        event.putArray("resources").addObject().put("name", resource.name()).put("type", word(resource.resourceType()));
        var actor = event.putObject("actor");
        var who = actor.putObject("user").put("name", user).put("type_id", superuser ? 2 : 1);
        var policy = actor.putArray("authorizations").addObject().put("decision", allowed ? "authorized" : "denied")
            .putObject("policy").put("name", "aclAuthorization").put("desc", superuser ? "superuser" : "");
        var matched = event.putObject("unmapped").putObject("authorization_metadata");
        var binding = matched.putObject("acl_authorization").put("host", "").put("op", "").put("principal", "")
            .put("permission_type", allowed ? "AUTHORIZED" : "DENIED");
        var pattern = matched.putObject("resource").put("name", "").put("pattern", "").put("type", "");
        if (acl == null) return;
        var entry = acl.entry();
        String[] holder = entry.principal().split(":", 2);
        String kind = holder[0].replace("Redpanda", "").toLowerCase(Locale.ROOT);
        if (!kind.equals("user")) who.putArray("groups").addObject().put("type", kind.equals("role") ? kind : "idp_group").put("name", holder[1]);
        String principal = "type {%s} name {%s}".formatted(kind, holder[1]), host = "{%s}".formatted(entry.host().replace("*", "{any_host}"));
        String operation = word(entry.operation()), permission = word(entry.permissionType());
        String type = word(acl.pattern().resourceType()), name = acl.pattern().name(), patternType = word(acl.pattern().patternType());
        binding.put("principal", principal).put("host", host).put("op", operation).put("permission_type", permission);
        pattern.put("type", type).put("name", name).put("pattern", patternType);
        policy.put("desc", "acl: {principal %s host %s op %s perm %s}, resource: type {%s} name {%s} pattern {%s}"
            .formatted(principal, host, operation, permission, type, name, patternType));
    }

    /** Kafka tells a plug-in nothing of logins, so one is logged at a connection's first check. */
    private static void login(RequestContext context) {
        String user = context.principal().getName();
        List<String> groups = context.principal() instanceof GroupPrincipalBuilder.Member member ? member.groups : List.of();
        if (loggedIn.size() > MOST_CONNECTIONS) loggedIn.clear();
        List<Object> key = List.of(user, context.clientAddress, context.listenerName);
        if (!loggedIn.add(List.of(context.connectionId, user, groups)) || merged(key)) return;
        var event = enqueue(key, context, 3002, 1, true).put("is_cleartext", false).put("is_mfa", false);
        event.put("auth_protocol_id", context.listenerName().equals("OIDC") ? 6 : 99).putObject("service").put("name", SERVICE);
        var who = event.putObject("user").put("name", user).put("type_id", 1);
        groups.forEach(group -> who.withArray("groups").addObject().put("type", "idp_group").put("name", group));
    }

    private static boolean merged(List<Object> key) {
        var event = queue.get(key);
        if (event == null) return false;
        event.put("count", event.path("count").asInt(1) + 1).put("start_time", event.get("time").asLong()).put("end_time", System.currentTimeMillis());
        return true;
    }

    private static ObjectNode enqueue(List<Object> key, RequestContext context, int classUid, int activity, boolean success) {
        var event = JSON.createObjectNode().put("category_uid", classUid / 1000).put("class_uid", classUid)
            .put("type_uid", classUid * 100 + activity).put("activity_id", activity).put("severity_id", 1)
            .put("status_id", success ? 1 : 2).put("time", System.currentTimeMillis());
        event.putObject("metadata").put("version", "1.0.0").putObject("product").put("name", "gbac testbed").put("uid", "1");
        event.putObject("dst_endpoint").put("ip", "127.0.0.1").put("svc_name", SERVICE);
        event.putObject("src_endpoint").put("ip", context.clientAddress.getHostAddress())
            .put("port", context.clientPort.orElse(0)).put("name", context.clientId());
        queue.put(key, event);
        return event;
    }

    private static synchronized Map<List<Object>, ObjectNode> drain() {
        var events = queue;
        queue = new LinkedHashMap<>();
        return events;
    }

    private static synchronized boolean isIdle() {
        return queue.isEmpty();
    }

    private static void write(Map<String, Object> client) {
        try {
            while (isIdle()) Thread.sleep(DRAIN_MILLISECONDS);  // a first event shows that the broker is up
            createTopic(client);
            try (var producer = new KafkaProducer<>(client, new StringSerializer(), new StringSerializer())) {
                for (int turn = 0; ; turn = (turn + 1) % PARTITIONS) {
                    for (var event : drain().values()) producer.send(new ProducerRecord<>(TOPIC, turn, null, event.toString()));
                    Thread.sleep(DRAIN_MILLISECONDS);
                }
            }
        } catch (InterruptedException | ExecutionException error) {
            throw new IllegalStateException("the audit log has stopped", error);
        }
    }

    private static void createTopic(Map<String, Object> client) throws InterruptedException, ExecutionException {
        try (var admin = Admin.create(client)) {
            admin.createTopics(List.of(new NewTopic(TOPIC, PARTITIONS, (short) 1))).all().get();
        } catch (ExecutionException error) {
            if (!(error.getCause() instanceof TopicExistsException)) throw error;
        }
    }

    private static String word(Enum<?> value) {
        return value.name().toLowerCase(Locale.ROOT);
    }
}
