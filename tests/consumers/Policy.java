import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** A managed service's rules for new topics, applied by the start of their names. */
public class Policy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (request.topic().startsWith("forbidden-")) {
            throw new PolicyViolationException("ask the platform team");
        }
        if (request.topic().startsWith("managed-") && request.configs().containsKey("unclean.leader.election.enable")) {
            throw new PolicyViolationException("that setting is fixed");
        }
        int sizeLimit = Integer.parseInt(request.configs().getOrDefault("max.message.bytes", "0"));
        if (request.topic().startsWith("capped-") && sizeLimit > 8 * 1024 * 1024) {
            throw new PolicyViolationException("max.message.bytes is capped at 8 MiB");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
